//! Costs each index for the rows that its own clauses select.

use super::level::Level;
use crate::estimate::ScanEstimate;
use crate::pg::planner::{Clause, IndexPath, Rel, RunCosting};

/// Stands in for an index's cost function, and runs it on the model's selectivities.
pub fn cost(rel: Rel, path: IndexPath, run: &mut RunCosting) {
    let level = Level::of(rel.root).expect("an index is wrapped while its level is planned");
    let scan = level
        .scan(rel.range_index())
        .expect("its table is corrected");
    let costing = level
        .costings
        .with(rel.range_index(), |costings| {
            costings
                .iter()
                .copied()
                .find(|costing| costing.is_for(path))
        })
        .flatten();
    let estimate = scan.of_index(path);
    estimate
        .predicate
        .inspect(|share| path.set_entries(share * scan.drift.rows));
    let swap =
        |&(clause, selectivity): &(Clause, f64)| (clause, clause.replace_selectivity(selectivity));
    let of_scan: Vec<_> = estimate.factors.iter().map(swap).collect();
    // The factors include the predicate, if there are any.
    let of_predicate = estimate
        .predicate
        .filter(|_| estimate.factors.is_empty())
        .unwrap_or(1.0);
    run(
        costing.expect("only our own indexes are wrapped"),
        estimate.predicate.is_some(),
        &|selectivity| selectivity * of_predicate,
    );
    for (clause, selectivity) in of_scan.into_iter().rev() {
        clause.replace_selectivity(selectivity);
    }
}

pub fn correct_intersections(rel: Rel, estimate: &ScanEstimate) {
    if estimate.split.modelled.len() > 1 && rel.indexes() > 1 {
        rel.recost_bitmap_intersections(|paths| estimate.of_intersection(paths));
    }
}
