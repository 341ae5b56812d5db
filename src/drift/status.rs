//! How much a whole model has changed: its members, its columns and its view.

use std::collections::BTreeSet;

use super::gap::{Cause, Gap};
use super::recent;
use super::table::{Drift, Staleness};
use super::verdict::Verdict;
use crate::cache::LoadedModel;
use crate::pg::predicate::Predicate;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{inheritance, storage, subtransaction};
use crate::settings;

#[derive(Debug, Clone, Default)]
pub struct Status {
    /// Of all its tables together.
    pub drift: Drift,
    /// The model's columns that are left to PostgreSQL in some table. The planner judges each
    /// partition alone, so a small one counts here though it hardly shows in `drift`.
    pub drifted_columns: BTreeSet<usize>,
    /// A column or a view's query is no longer what was trained, or a member is new or stale.
    pub needs_training: bool,
    /// A member is a view, a foreign table or the like, whose changes leave no trace here.
    pub is_opaque: bool,
    /// None of it is used.
    pub is_stale: bool,
    /// The tables that it does not serve, in the order of their causes.
    pub gaps: Vec<Gap>,
    /// It serves some table that has rows.
    pub serves_rows: bool,
}

/// `None` if that would mean waiting for a lock.
pub fn of_model(loaded: &LoadedModel) -> Option<Status> {
    let record = &loaded.record;
    let relation = Relation::peek(record.relation, Lock::Read)?;
    let mut status = Status {
        needs_training: loaded.has_lost_column(),
        ..Status::default()
    };
    let mut unmatched: rustc_hash::FxHashMap<_, _> =
        record.members.iter().copied().zip(0..).collect();
    let threshold = f64::from(settings::REFRESH_THRESHOLD.get());
    let mut parts = Vec::new();
    for oid in inheritance::with_descendants(record.relation) {
        let table = Relation::peek(oid, Lock::Read)?;
        let has_rows_elsewhere = storage::has_rows_elsewhere(&table);
        let mut cause = has_rows_elsewhere.then_some(Cause::RowsElsewhere);
        if let Some(member) = unmatched.remove(&oid) {
            let earlier = Verdict::shared(loaded, &table).map(|(verdict, _)| verdict.drift);
            let drift = Verdict::reach(
                loaded,
                member,
                &table,
                earlier.as_ref(),
                Some(has_rows_elsewhere),
            )
            .drift;
            // Or this connection's plans would contradict what it has just been shown.
            recent::forget(oid);
            let weight = drift.rows.max(record.definition.baselines[member].rows);
            status.is_opaque |= !table.is_heap();
            status.needs_training |= drift.is_stale(loaded) && weight * drift.changed > threshold;
            status.needs_training |= has_rows_elsewhere;
            cause = cause.or_else(|| Cause::of_member(loaded, member, &table, &drift));
            status.serves_rows |= cause.is_none() && drift.rows > 0.0;
            status
                .drifted_columns
                .extend(drifted_columns(loaded, &drift));
            parts.push((weight, drift));
        } else if table.is_readable() && !has_rows_elsewhere {
            let size = table.size();
            let rows = if size.pages == 0 && table.kind() != Kind::Foreign {
                0.0
            } else {
                size.rows
            };
            status.needs_training |= rows > threshold;
            cause = (table.kind() != Kind::Partitioned).then_some(Cause::NotTrained);
            parts.push((rows, Drift::unknown(rows)));
        }
        status
            .gaps
            .extend(cause.map(|cause| Gap { table: oid, cause }));
    }
    status.gaps.sort_by_key(|gap| gap.cause);
    let detached = unmatched
        .into_values()
        .map(|member| record.definition.baselines[member].rows);
    parts.extend(detached.map(|rows| (rows, Drift::unknown(0.0))));
    status.drift = Drift::combined(parts.iter().map(|(weight, drift)| (*weight, drift)));
    if is_redefined(loaded, &relation) {
        status.drift = Drift::unknown(status.drift.rows);
    }
    status.is_stale = status.drift.is_stale(loaded)
        || (loaded.attributes().next().is_none() && loaded.derived().next().is_none());
    Some(status)
}

/// Of one table. If it is stale, a derived column's drift would only say that again.
fn drifted_columns(loaded: &LoadedModel, drift: &Drift) -> Vec<usize> {
    let mut columns: Vec<usize> = loaded.attributes().map(|(column, _)| column).collect();
    if !drift.is_stale(loaded) {
        columns.extend(loaded.derived().map(|(column, _)| column));
    }
    columns.retain(|&column| drift.has_drifted(column));
    columns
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
