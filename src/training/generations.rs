//! The stored generations of a key's classes: which ones models hold, and removing the others.
//!
//! Any number of tables may share a key. Only work on the referenced table looks at them all.

use rustc_hash::FxHashSet;

use crate::catalog::{Catalog, Note, Notes, Record, Remark};
use crate::columns::{Derivation, KeyClass, StoredColumn};
use crate::links::{self, Domain, Link, Links};
use crate::pg::relation::Lock;
use crate::pg::{Oid, relation};

fn is_generation(note: &Note) -> bool {
    matches!(note.remark, Remark::KeyClasses(_))
}

/// Oldest first.
pub fn stored(notes: &Notes, domain: &Domain) -> Vec<Note> {
    let mut stored = notes.list(Some(domain.table));
    stored.retain(|note| is_generation(note) && note.columns == domain.columns);
    stored
}

/// The newest generation in the model of each table that `trained` has one of its `links` to, or
/// that one of the `stored` generations was learned from.
pub fn held_by_others(
    trained: Oid,
    links: &Links,
    domain: &Domain,
    stored: &[Note],
) -> FxHashSet<i64> {
    let surveyed: Vec<Oid> = stored
        .iter()
        .flat_map(|note| &note.members)
        .copied()
        .collect();
    let (catalog, siblings) = (Catalog::installed(Lock::Read), Links::leaving(&surveyed));
    let mut asked = FxHashSet::default();
    (links.iter().chain(siblings.iter()))
        .filter(|link| link.domain == *domain)
        .flat_map(Link::ends)
        .filter(|(table, end)| *table != trained && asked.insert((*table, end.columns.clone())))
        .filter_map(|(table, end)| {
            links::generations(&catalog.record(table)?, &end)
                .first()
                .copied()
        })
        .collect()
}

/// A model's key classes, each after the table that its key refers to.
fn classes_of(record: &Record) -> impl Iterator<Item = (Oid, &KeyClass)> {
    record.columns.iter().filter_map(|column| match column {
        StoredColumn::Derived {
            derivation: Derivation::KeyClass(class),
            target: Some((target, _)),
            ..
        } => Some((*target, class)),
        _ => None,
    })
}

/// Removes the generations that no model holds, now that `old` has been replaced or dropped.
pub fn remove_unused_classes(old: &Record) {
    let Some(notes) = Notes::open(Lock::Write) else {
        return;
    };
    let targets: FxHashSet<Oid> = classes_of(old).map(|(target, _)| target).collect();
    for target in targets {
        let was_held =
            |generation: &i64| classes_of(old).any(|(_, class)| class.generation == *generation);
        // A table that is dropped lets go of its generations unseen, so the target checks them all.
        let doubtful = (notes.list(Some(target)).into_iter().filter(is_generation))
            .map(|note| note.made_at)
            .filter(|generation| target == old.relation || was_held(generation));
        let unused = held_by_none(doubtful.collect(), old.relation, target);
        if !unused.is_empty() && relation::try_lock_object(notes.oid(), target) {
            notes.remove(target, |note| {
                is_generation(note) && unused.contains(&note.made_at)
            });
        }
    }
}

/// Those of `target`'s `generations` that no model holds. The models of `trained` and of `target`
/// usually hold them all, and the tables that share the key are then not even listed.
fn held_by_none(mut generations: Vec<i64>, trained: Oid, target: Oid) -> Vec<i64> {
    let catalog = Catalog::installed(Lock::Read);
    let referring = || Vec::from_iter(Links::of(target).iter().map(|link| link.relation));
    let mut tables = [trained, target]
        .into_iter()
        .chain(std::iter::once_with(referring).flatten());
    while !generations.is_empty()
        && let Some(table) = tables.next()
    {
        if let Some(record) = catalog.record(table) {
            generations.retain(|&generation| {
                !classes_of(&record)
                    .any(|(_, class)| class.generation == generation && !class.is_retired)
            });
        }
    }
    generations
}
