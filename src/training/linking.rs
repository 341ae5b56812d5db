//! Declaring and removing links.

use super::arguments;
use crate::catalog::{Catalog, Note, Notes, Remark};
use crate::columns::{Derivation, StoredColumn};
use crate::error;
use crate::error::{DATATYPE_MISMATCH, DENIED, INVALID_ARGUMENT, WRONG_KIND};
use crate::links::{Link, Links};
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{Attno, Oid, security, spi, types};

const PRIMARY_KEY: &str =
    "SELECT conkey::int[] FROM pg_constraint WHERE contype = 'p' AND conrelid =";

fn primary_key(table: &Relation) -> Vec<Attno> {
    let rows = spi::select_in_catalog(&format!("{PRIMARY_KEY} {}", table.oid().to_u32()));
    let Some(columns) = rows.first().and_then(|row| row[0].array()) else {
        error::raise(
            INVALID_ARGUMENT,
            format!("\"{}\" has no primary key", table.name()),
            "Name its columns in target_columns.",
        );
    };
    columns
        .iter()
        .filter_map(Value::int)
        .map(|number| number as Attno)
        .collect()
}

/// Checks `code_link`'s arguments. The caller may train `relation`, and has locked it for that.
pub fn parse(
    relation: &Relation,
    columns: &[Value],
    target: Oid,
    target_columns: Option<&[Value]>,
) -> Link {
    let target =
        Relation::open(target, Lock::Read).unwrap_or_else(|| error::relation_is_gone(target));
    for table in [relation, &target] {
        if matches!(table.kind(), Kind::View | Kind::Other) || types::is_built_in(table.oid()) {
            error::raise(
                WRONG_KIND,
                format!("cannot link \"{}\"", table.name()),
                "Name a table, a foreign table or a materialized view.",
            );
        }
    }
    let columns = arguments::column_list(relation, "columns", columns);
    let target_columns = target_columns.map_or_else(
        || primary_key(&target),
        |names| arguments::column_list(&target, "target_columns", names),
    );
    if columns.len() != target_columns.len() {
        let message = format!(
            "{} columns cannot be joined to {}",
            columns.len(),
            target_columns.len()
        );
        error::raise(
            INVALID_ARGUMENT,
            message,
            "Name as many columns of each table, in the same order.",
        );
    }
    let link = Link::new(
        relation.oid(),
        &columns,
        target.oid(),
        &target_columns,
        true,
    );
    if !link.is_permitted(security::current_user()) {
        let message = format!("permission denied to link to \"{}\"", target.name());
        error::raise(
            DENIED,
            message,
            "This takes what ANALYZE takes, or SELECT on its columns with no row security.",
        );
    }
    if (link.relation, &link.columns) == (link.domain.table, &link.domain.columns) {
        error::raise(
            INVALID_ARGUMENT,
            "cannot link columns to themselves",
            "Name other columns, or another table.",
        );
    }
    if let Some(flaw) = link.flaw() {
        error::raise(
            DATATYPE_MISMATCH,
            format!("cannot link these columns: {flaw}"),
            "Link columns of the same type.",
        );
    }
    link
}

/// Declaring a link again changes nothing. The caller holds [`Lock::Maintain`] on its relation.
pub fn declare(link: &Link) {
    let notes = Notes::installed();
    notes.remove(link.relation, |note| {
        Link::of_note(note).is_some_and(|known| known.is_same(link))
    });
    notes.add(&link.to_note(Remark::Link), Vec::new());
}

/// Removes the declared links from `columns` to `target`, and returns them.
pub fn remove(relation: &Relation, columns: &[Value], target: Oid) -> Vec<Link> {
    let (notes, mut columns) = (
        Notes::installed(),
        arguments::column_list(relation, "columns", columns),
    );
    columns.sort_unstable();
    let is_named = |link: &Link| {
        link.domain.table == target
            && link.columns.len() == columns.len()
            && link.columns.iter().all(|own| columns.contains(own))
    };
    let named = |note: &Note| {
        Link::of_note(note).filter(|link| note.remark == Remark::Link && is_named(link))
    };
    let removed: Vec<Link> = notes
        .list(Some(relation.oid()))
        .iter()
        .filter_map(named)
        .collect();
    notes.remove(relation.oid(), |note| named(note).is_some());
    removed
        .iter()
        .for_each(|link| notes.add(&link.to_note(Remark::Unlinked), Vec::new()));

    // The model stops using it at once, unless a foreign key says the same.
    let (catalog, links) = (
        Catalog::installed(Lock::Write),
        Links::leaving(&[relation.oid()]),
    );
    let is_gone = |link: &&Link| !links.iter().any(|other| other.is_same(link));
    if let Some(mut record) = catalog
        .record(relation.oid())
        .filter(|_| !removed.is_empty())
    {
        for link in removed.iter().filter(is_gone) {
            for column in &mut record.columns {
                if let StoredColumn::Derived {
                    inputs,
                    derivation: Derivation::KeyClass(class),
                    target: Some((table, _)),
                } = column
                {
                    class.is_retired |= *table == target
                        && inputs.iter().map(|input| input.number).eq(link
                            .columns
                            .iter()
                            .copied()
                            .map(Some));
                }
            }
        }
        catalog.redefine(record);
    }
    removed
}
