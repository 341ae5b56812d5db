//! Whether the models at the two ends of a link can be joined.

use super::link::{End, Links, MAX_ENDS};
use crate::catalog::{Catalog, Record};
use crate::columns::{Derivation, Input, StoredColumn};
use crate::pg::{Attno, Oid};

/// The generations of classes that a model holds for one of its keys, newest first.
pub fn generations(record: &Record, end: &End) -> Vec<i64> {
    let classes = record.key_classes(&end.columns, end.domain.table, &end.domain.columns);
    let mut generations: Vec<i64> = classes.map(|class| class.generation).collect();
    generations.sort_unstable_by(|a, b| b.cmp(a));
    generations
}

/// Why a model holds no classes for one of its table's keys, as the rest of a sentence about it.
pub fn why_without_classes(record: &Record, end: &End) -> String {
    let has_changed = |input: &Input| {
        input
            .number
            .is_some_and(|number| end.columns.contains(&number))
            && input.resolve(record.relation).is_none()
    };
    let classes = || {
        record
            .columns
            .iter()
            .filter(|column| matches!(column.derivation(), Some(Derivation::KeyClass(_))))
    };
    let is_left_out =
        |chosen: Vec<Attno>| !end.columns.iter().all(|column| chosen.contains(column));
    if classes().flat_map(StoredColumn::inputs).any(has_changed) {
        "was trained before the key's type or collation changed".to_owned()
    } else if record.chosen_columns().is_some_and(is_left_out) {
        "was trained without it, since its columns do not include the key".to_owned()
    } else if record.definition.has_skipped_links {
        "was trained without it, since max_size or code.train_memory left no room".to_owned()
    } else if classes().count() >= MAX_ENDS {
        format!("was trained without it, and holds at most {MAX_ENDS} keys")
    } else {
        "was trained without it".to_owned()
    }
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
