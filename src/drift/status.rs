//! How much a whole model has changed: its members, its columns and its view.

use std::collections::BTreeSet;

use super::gap::{Cause, Gap};
use super::recent;
use super::table::{Drift, Judgement, Staleness};
use super::verdict::{Occasion, Verdict};
use crate::cache::LoadedModel;
use crate::pg::predicate::Predicate;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{Oid, inheritance, storage, subtransaction};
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
    pub append: Prospect,
}

/// What an append would do.
#[derive(Debug, Clone, Default)]
pub struct Prospect {
    /// The rows that it would read, and whether a plan could not read them all instead.
    pub rows: f64,
    pub is_beyond_plans: bool,
    /// It would take in a partition, or give one up.
    pub changes_members: bool,
    /// Of all tables together, afterwards.
    pub remaining: Drift,
    /// Some table would still be stale.
    pub leaves_stale: bool,
}

/// Whether an append reads a member again, if this much `remains` of its drift beside its new rows.
pub fn is_worth_relearning(
    loaded: &LoadedModel,
    table: &Relation,
    remains: &Drift,
    least_change: f64,
) -> bool {
    loaded.partition_column().is_some() && table.is_heap() && remains.unlearned > least_change
}

impl Prospect {
    /// Returns what would remain of the member's drift.
    fn add_member(
        &mut self,
        loaded: &LoadedModel,
        table: &Relation,
        judgement: &Judgement,
    ) -> Drift {
        let remaining = judgement.remaining();
        let has_changed = remaining.unlearned * remaining.rows.max(judgement.drift.rows)
            > f64::from(settings::REFRESH_THRESHOLD.get())
            || remaining.rows == 0.0;
        if has_changed
            && is_worth_relearning(
                loaded,
                table,
                remaining,
                settings::REFRESH_SCALE_FACTOR.get(),
            )
        {
            return self.add_whole(remaining.rows);
        }
        if let Some(growth) = &judgement.growth {
            self.rows += growth.new_rows.count;
            self.is_beyond_plans |= growth.new_rows.share_to_read() < 1.0;
        }
        self.leaves_stale |= has_changed && remaining.is_stale(loaded);
        remaining.clone()
    }

    fn add_whole(&mut self, rows: f64) -> Drift {
        self.rows += rows;
        self.changes_members = true;
        Drift {
            rows,
            ..Drift::default()
        }
    }
}

/// `None` if that would mean waiting for a lock.
pub fn of_model(loaded: &LoadedModel) -> Option<Status> {
    let record = &loaded.record;
    let relation = Relation::peek(record.relation, Lock::Read)?;
    let mut status = Status {
        needs_training: loaded.has_lost_column(),
        ..Status::default()
    };
    let mut unmatched = record.members_by_oid();
    let threshold = f64::from(settings::REFRESH_THRESHOLD.get());
    let (mut parts, mut remaining) = (Vec::new(), Vec::new());
    for oid in inheritance::with_descendants(record.relation) {
        let table = Relation::peek(oid, Lock::Read)?;
        let has_rows_elsewhere = storage::has_rows_elsewhere(&table);
        let mut cause = has_rows_elsewhere.then_some(Cause::RowsElsewhere);
        if let Some(member) = unmatched.remove(&oid) {
            let earlier = Verdict::shared(loaded, &table);
            let occasion = Occasion {
                earlier: earlier.as_ref(),
                ration: None,
                has_rows_elsewhere: Some(has_rows_elsewhere),
            };
            let judgement = Verdict::reach(loaded, member, &table, occasion).judgement;
            remaining.push(status.append.add_member(loaded, &table, &judgement));
            let planned = judgement.growth_for_plans(loaded, member);
            let drift = judgement.drift.clone();
            let in_plans = planned.map_or(&drift, |growth| &growth.remaining);
            // Or this connection's plans would contradict what it has just been shown.
            recent::forget(oid);
            let weight = drift.rows.max(record.definition.baselines[member].rows);
            status.is_opaque |= !table.is_heap();
            status.needs_training |= drift.is_stale(loaded) && weight * drift.changed > threshold;
            status.needs_training |= has_rows_elsewhere;
            cause = cause.or_else(|| Cause::of_member(loaded, member, &table, in_plans));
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
            if table.kind() != Kind::Partitioned {
                remaining.push(status.append.add_whole(rows));
            }
        }
        status
            .gaps
            .extend(cause.map(|cause| Gap { table: oid, cause }));
    }
    status.gaps.sort_by_key(|gap| gap.cause);
    // A restore leaves an invalid OID too, for a table that it lacks, but keeps its baseline.
    let is_gone = |member: usize| {
        record.members[member] == Oid::INVALID || unmatched.contains_key(&record.members[member])
    };
    for (member, baseline) in record.definition.baselines.iter().enumerate() {
        if is_gone(member) {
            parts.push((baseline.rows, Drift::unknown(0.0)));
        }
    }
    status.append.changes_members |= !unmatched.is_empty();
    status.append.remaining = Drift::combined(remaining.iter().map(|drift| (drift.rows, drift)));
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
