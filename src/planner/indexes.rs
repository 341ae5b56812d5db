//! Costs each index for the rows that its own clauses select.

use super::level::Level;
use crate::estimate::ScanEstimate;
use crate::pg::planner::{Clause, IndexPath, Rel, RunCosting};

/// Stands in for an index's cost function, and runs it on the model's selectivities.
pub fn cost(rel: Rel, path: IndexPath, run: &mut RunCosting) {
    let level = Level::of(rel.root).expect("an index is wrapped while its level is planned");
    let scan = level
        .scan(rel)
        .and_then(Result::ok)
        .expect("its table is corrected");
    let costing = scan.costings.iter().find(|costing| costing.is_for(path));
    let costing = *costing.expect("only our own indexes are wrapped");

    let estimate = scan.estimate.of_index(path);
    let swap =
        |&(clause, selectivity): &(Clause, f64)| (clause, clause.replace_selectivity(selectivity));
    let of_scan: Vec<_> = estimate.factors.iter().map(swap).collect();
    run(costing, estimate.includes_predicate, &|selectivity| {
        (selectivity * estimate.predicate_ratio).min(1.0)
    });
    for (clause, selectivity) in of_scan.into_iter().rev() {
        clause.replace_selectivity(selectivity);
    }
}

pub fn correct_intersections(rel: Rel, estimate: &ScanEstimate) {
    if estimate.split.modelled.len() > 1 {
        rel.recost_bitmap_intersections(|paths| estimate.of_intersection(paths));
    }
}
