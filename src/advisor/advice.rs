//! The rows of `code_advise`.

use rustc_hash::{FxHashMap, FxHashSet};

use super::candidates::Candidate;
use super::likely_links::Keys;
use super::misestimates::Advice;
use super::usage::Workload;
use super::{candidates, misestimates, statements};
use crate::catalog::Catalog;
use crate::links::{End, Link, Links};
use crate::pg::attribute::{self, Attribute};
use crate::pg::memory::Scratch;
use crate::pg::relation::{Lock, Relation};
use crate::pg::value::{Value, row};
use crate::pg::{Oid, locks, relation, security, session, subtransaction, text};
use crate::{error, links};

/// One table's error must not hide the others' advice, and its locks must not add to theirs.
fn examining<R>(table: Oid, examine: impl FnOnce() -> Option<R>) -> Option<R> {
    skipping_on_error(|| relation::visible_name(table), examine)
}

fn skipping_on_error<R>(
    name: impl FnOnce() -> String,
    examine: impl FnOnce() -> Option<R>,
) -> Option<R> {
    let examine = || locks::released_after(|| Scratch::new().run(examine));
    // On a standby, a conflict with recovery would end the connection in a subtransaction.
    if session::is_standby() {
        return examine();
    }
    subtransaction::attempt(examine).unwrap_or_else(|cause| {
        error::notice(
            format!("skipping {}: {cause}", name()),
            "The other tables are examined.",
        );
        None
    })
}

fn describe(link: &Link) -> String {
    let list = |attributes| {
        Vec::from_iter(
            attribute::names(attributes)
                .iter()
                .map(|name| text::quote_identifier(name)),
        )
        .join(", ")
    };
    let [from, to] = [link.relation, link.domain.table].map(relation::visible_name);
    format!(
        "{from} ({}) -> {to} ({})",
        list(link.attributes()),
        list(link.domain.attributes())
    )
}

fn declaration(link: &Link) -> String {
    let array = |attributes| {
        Vec::from_iter(
            attribute::names(attributes)
                .iter()
                .map(|name| text::quote_literal(name)),
        )
        .join(", ")
    };
    let [from, to] = [link.relation, link.domain.table]
        .map(|table| text::quote_literal(&relation::visible_name(table)));
    format!(
        "SELECT code_link({from}, ARRAY[{}], {to}, ARRAY[{}]);",
        array(link.attributes()),
        array(link.domain.attributes())
    )
}

/// Those whose misjudged columns are surest to be used come first.
fn misjudged_tables(tables: &[Candidate], min_rows: f64) -> Vec<Advice> {
    let recorded = skipping_on_error(
        || "pg_stat_statements".to_owned(),
        || Some(statements::recorded()),
    );
    let workload = Workload::read(recorded.unwrap_or_default());
    let examine = |&Candidate { relation, .. }: &Candidate| {
        examining(relation, || {
            misestimates::examine(relation, min_rows, &workload.of_table(relation))
        })
    };
    let mut advice: Vec<Advice> = tables.iter().filter_map(examine).collect();
    let scans: FxHashMap<Oid, f64> = tables
        .iter()
        .map(|table| (table.relation, table.scans))
        .collect();
    let gain = |advice: &Advice| advice.gain(scans[&advice.relation]);
    advice.sort_by(|a, b| {
        b.evidence()
            .cmp(&a.evidence())
            .then(gain(b).total_cmp(&gain(a)))
    });
    advice
}

/// The links to declare, then the tables with misjudged columns, then those that a link lacks.
pub fn advise(min_rows: i64) -> Vec<Vec<Value>> {
    let (user, catalog, links) = (
        security::current_user(),
        Catalog::installed(Lock::Read),
        Links::read(),
    );
    let mut tables = candidates::all();
    tables.retain(|table| table.is_visible && !relation::is_partition(table.relation));
    let advice = misjudged_tables(&tables, min_rows as f64);
    let tables: Vec<Oid> = tables.iter().map(|table| table.relation).collect();

    let (keys, mut likely) = (Keys::read(), Vec::new());
    let large: Vec<Oid> = tables
        .iter()
        .copied()
        .filter(|&table| candidates::rows_of(table) >= min_rows as f64)
        .collect();
    for &table in &large {
        likely.extend(
            examining(table, || {
                Some(keys.likely_links(&Relation::peek(table, Lock::Read)?, &links))
            })
            .into_iter()
            .flatten(),
        );
    }
    let rows_of = |table| candidates::rows_of(table) as i64;
    let to_declare = |link: &Link| {
        row![
            link.relation,
            rows_of(link.relation),
            None::<f64>,
            attribute::names(link.attributes()),
            vec![describe(link)],
            declaration(link)
        ]
    };

    let large: FxHashSet<Oid> = large.into_iter().collect();
    let is_useful = |link: &&Link| {
        link.is_visible_to(user)
            && link.flaw().is_none()
            && link.ends().iter().any(|(table, _)| large.contains(table))
    };
    let mut useful = FxHashMap::<Oid, Vec<(&Link, End)>>::default();
    for link in links.iter().chain(&likely).filter(is_useful) {
        for (table, end) in link.ends() {
            useful.entry(table).or_default().push((link, end));
        }
    }
    // The advice to train a table for its columns serves its links too.
    for advised in &advice {
        useful.remove(&advised.relation);
    }
    let to_train = |&table: &Oid| {
        let ends = useful.get(&table)?;
        let command = match catalog.record(table) {
            None => format!("{};", error::training_call(table)),
            Some(record)
                if ends
                    .iter()
                    .all(|(_, end)| !links::generations(&record, end).is_empty())
                    && !links::is_unlearned(&catalog, &links, &record, user) =>
            {
                return None;
            }
            Some(_) => format!(
                "SELECT code_refresh({}, 'full');",
                text::quote_literal(&relation::visible_name(table))
            ),
        };
        let mut columns: Vec<String> = (ends.iter())
            .flat_map(|(_, end)| &end.columns)
            .filter_map(|&number| Some(Attribute::find(table, number)?.name()))
            .collect();
        columns.dedup();
        Some(row![
            table,
            rows_of(table),
            None::<f64>,
            columns,
            Vec::from_iter(ends.iter().map(|(link, _)| describe(link))),
            command
        ])
    };
    let linked: Vec<Vec<Value>> = tables.iter().filter_map(to_train).collect();
    likely
        .iter()
        .map(to_declare)
        .chain(advice.into_iter().map(Advice::into_row))
        .chain(linked)
        .collect()
}
