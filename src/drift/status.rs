//! How much a whole model has changed: its members, its columns and its view.

use super::table::of_member;
use crate::cache::LoadedModel;
use crate::columns::ModelColumn;
use crate::pg::predicate::Predicate;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{inheritance, subtransaction};
use crate::settings;

#[derive(Debug, Clone, Default)]
pub struct Status {
    pub rows: f64,
    pub changed: f64,
    pub unlearned: f64,
    /// A column or a view's query is no longer what was trained, or a member is new or stale.
    pub needs_training: bool,
    /// A member is a view, a foreign table or the like, whose changes leave no trace here.
    pub is_opaque: bool,
    /// None of it is used.
    pub is_stale: bool,
}

/// `None` if that would mean waiting for a lock.
pub fn of_model(loaded: &LoadedModel) -> Option<Status> {
    let record = &loaded.record;
    let relation = Relation::peek(record.relation, Lock::Read)?;
    let mut status = Status {
        needs_training: loaded.columns.iter().any(ModelColumn::is_lost),
        ..Status::default()
    };
    let mut unmatched: rustc_hash::FxHashMap<_, _> =
        record.members.iter().copied().zip(0..).collect();
    let (mut changed, mut unlearned) = (0.0, 0.0);
    for oid in inheritance::with_descendants(record.relation) {
        let table = Relation::peek(oid, Lock::Read)?;
        if let Some(member) = unmatched.remove(&oid) {
            let drift = of_member(loaded, member, &table, None);
            let weight = drift.rows.max(record.definition.baselines[member].rows);
            status.rows += drift.rows;
            status.is_opaque |= !table.is_heap();
            status.needs_training |= drift.is_stale()
                && weight * drift.changed > settings::REFRESH_THRESHOLD.get().into();
            changed += weight * drift.changed;
            unlearned += weight * drift.unlearned;
        } else if table.is_readable() {
            let size = table.size();
            let rows = if size.pages == 0 && table.kind() != Kind::Foreign {
                0.0
            } else {
                size.rows
            };
            status.rows += rows;
            status.needs_training |= rows > settings::REFRESH_THRESHOLD.get().into();
            (changed, unlearned) = (changed + rows, unlearned + rows);
        }
    }
    let baseline_rows = |member: usize| record.definition.baselines[member].rows;
    let detached: f64 = unmatched.into_values().map(baseline_rows).sum();
    let rows = status
        .rows
        .max((0..record.members.len()).map(baseline_rows).sum())
        .max(1.0);
    status.changed = ((changed + detached) / rows).min(1.0);
    status.unlearned = ((unlearned + detached) / rows).min(1.0);
    if is_redefined(loaded, &relation) {
        (status.changed, status.unlearned) = (1.0, 1.0);
    }
    status.is_stale =
        status.changed > settings::STALE_FRACTION.get() || loaded.attributes().next().is_none();
    Some(status)
}

/// What a view's query is now; `None` for other relations.
pub fn view_fingerprint(relation: &Relation) -> Option<u64> {
    let everything = (relation.kind() == Kind::View).then(|| Predicate::parse(relation, "true"))?;
    Some(everything.ok()?.rewrite().fingerprint())
}

/// Whether a view's query is known to differ from the trained one. A restore changes its OIDs.
pub fn is_redefined(loaded: &LoadedModel, relation: &Relation) -> bool {
    let definition = &loaded.record.definition;
    // A view that can no longer be expanded must not hide the other models.
    relation.kind() == Kind::View
        && !definition.is_restored()
        && subtransaction::attempt(|| view_fingerprint(relation)) != Ok(definition.view_fingerprint)
}
