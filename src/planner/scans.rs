//! Gives scans the models' sizes and selectivities.

use rustc_hash::FxHashMap;

use super::indexes;
use super::level::{CorrectedScan, Level};
use super::postponement::Postponement;
use crate::estimate::{QueryLevel, ScanEstimate, trace_of};
use crate::pg::planner::{Rel, Root};

/// Corrects a level's tables and their parents. Returns whether paths must be rebuilt.
pub fn correct_all(root: Root, level: &Level) -> bool {
    let (trace, has_barrier) = (trace_of(root), root.has_security_barrier());
    let shared = QueryLevel::new(root, trace.is_some());
    let mut pending = level.pending.take();
    let (mut scans, mut has_changed) = (FxHashMap::default(), false);
    // For each parent, how its children's tuples and rows have moved.
    let mut moved = FxHashMap::<usize, (f64, f64)>::default();
    for rel in root.rels().rev() {
        let (tuples, rows) = (rel.tuples(), rel.rows());
        if let Some(table) = pending.remove(&rel.entry_id()) {
            let was_postponed = table.postponement.is_some_and(Postponement::end);
            if rel.is_dummy() || rel.is_sampled() {
                continue;
            }
            let estimate = ScanEstimate::new(shared.clone(), rel, table.binding, has_barrier);
            match &estimate {
                Ok(estimate) => has_changed |= !estimate.split.modelled.is_empty(),
                Err(_) if was_postponed => {
                    rel.resize(tuples, tuples * rel.selectivity(rel.clauses()))
                }
                Err(_) => {}
            }
            has_changed |= was_postponed;
            scans.insert(
                rel.range_index(),
                estimate.map(|estimate| apply(rel, estimate)),
            );
        } else if let Some((more_tuples, more_rows)) = moved.remove(&rel.range_index()) {
            // Before PostgreSQL 18, a parent's tuples are its rows.
            let more_tuples = if tuples == rows {
                more_rows
            } else {
                more_tuples
            };
            rel.resize(
                (tuples + more_tuples).max(rows + more_rows),
                rows + more_rows,
            );
        }
        if (rel.tuples(), rel.rows()) != (tuples, rows) {
            has_changed = true;
            if let Some(parent) = rel.parent() {
                let sums = moved.entry(parent.range_index()).or_default();
                *sums = (sums.0 + rel.tuples() - tuples, sums.1 + rel.rows() - rows);
            }
        }
    }
    level.scans.get_or_init(|| scans);
    if let Some(trace) = trace {
        trace.model_time(shared.model_time());
    }
    has_changed
}

fn apply(rel: Rel, estimate: ScanEstimate) -> CorrectedScan {
    let mut costings = Vec::new();
    if !estimate.split.modelled.is_empty() {
        if rel.has_extended_statistics() {
            rel.drop_statistics_on(&estimate.modelled_columns());
        }
        for (clause, factor) in estimate.factors() {
            clause.replace_selectivity(factor);
        }
        costings = rel.wrap_index_costs(indexes::cost);
        rel.mark_as_modelled();
    }
    // The table's size comes first, since core's selectivities for the other clauses may read it.
    rel.resize(estimate.drift.rows, rel.rows());
    rel.resize(estimate.drift.rows, estimate.rows());
    if rel.is_foreign() {
        rel.resize_foreign();
    }
    CorrectedScan { estimate, costings }
}
