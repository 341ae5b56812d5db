//! Whether the models at the two ends of a link can be joined.

use super::link::{End, Link, Links};
use crate::catalog::{Catalog, Record};
use crate::pg::{Oid, relation};

/// The generations of classes that a model holds for one of its keys, newest first.
pub fn generations(record: &Record, end: &End) -> Vec<i64> {
    let classes = record.key_classes(&end.columns, end.domain.table, &end.domain.columns);
    let mut generations: Vec<i64> = classes.map(|class| class.generation).collect();
    generations.sort_unstable_by(|a, b| b.cmp(a));
    generations
}

pub fn why_unused(catalog: &Catalog, link: &Link) -> Option<String> {
    if let Some(flaw) = link.flaw() {
        return Some(flaw);
    }
    let mut held = Vec::new();
    for (table, end) in link.ends() {
        let name = relation::visible_name(table);
        let Some(record) = catalog.record(table) else {
            return Some(format!("{name} has no model"));
        };
        held.push(generations(&record, &end));
        if held.last().is_some_and(Vec::is_empty) {
            return Some(format!("the model of {name} was trained without it"));
        }
    }
    let is_shared = held[0]
        .iter()
        .any(|generation| held[1].contains(generation));
    (!is_shared)
        .then(|| "the two models have different key classes, so one needs a refresh".to_owned())
}

/// Whether a refresh by `user` would bring one of the table's links into use.
pub fn is_unlearned(catalog: &Catalog, links: &Links, record: &Record, user: Oid) -> bool {
    let ends = links.ends_of(
        record.relation,
        user,
        record.chosen_columns().as_deref(),
        Some(record),
    );
    let is_behind = |own: &End, (table, theirs): &(Oid, End)| {
        let Some(other) = catalog.record(*table).filter(|_| ends.contains(own)) else {
            return false;
        };
        // Of two models that share no classes, the older one is refreshed.
        let (own, theirs) = (generations(record, own), generations(&other, theirs));
        !own.iter().any(|generation| theirs.contains(generation))
            && (own.is_empty() || own.first() < theirs.first())
    };
    !record.definition.has_skipped_links
        && links.touching(record.relation).any(|link| {
            let [a, b] = link.ends();
            (a.0 == record.relation && is_behind(&a.1, &b))
                || (b.0 == record.relation && is_behind(&b.1, &a))
        })
}
