//! Costs each index for the rows that its own clauses select.

use code_estimate::Relation;
use smallvec::SmallVec;

use crate::pg::planner::{Clause, IndexCosting, Paths};
use crate::planner::describe::indexes::{IndexEstimate, Indexed};
use crate::planner::describe::table::ModelledTable;
use crate::planner::level::Level;
use crate::planner::statement;

/// Gives clauses other cached selectivities, and puts the earlier ones back when dropped.
struct Substituted<'h>(SmallVec<[(Clause<'h>, f64); 4]>);

impl<'h> Substituted<'h> {
    fn new(selectivities: &[(Clause<'h>, f64)]) -> Self {
        let replace = |&(clause, selectivity): &(Clause<'h>, f64)| {
            (clause, clause.replace_selectivity(selectivity))
        };
        Self(selectivities.iter().map(replace).collect())
    }
}

impl Drop for Substituted<'_> {
    fn drop(&mut self) {
        // A clause may be listed twice, so the first to be replaced is restored last.
        for &(clause, earlier) in self.0.iter().rev() {
            clause.replace_selectivity(earlier);
        }
    }
}

/// Stands in for an index's cost function, and runs it on the model's selectivities.
pub fn cost(costing: IndexCosting) {
    let (rel, path) = (costing.rel, costing.path);
    let level = statement::level(rel.root).expect("an index is wrapped while its level is planned");
    let functions = level
        .cost_functions(rel.range_index())
        .expect("they were kept when it was wrapped");
    let (Some(table), Some(Relation::Filter(filter))) = (
        level.table(rel.range_index()),
        level.relation(rel.range_index()),
    ) else {
        return costing.run(&functions, None);
    };
    let IndexEstimate { factors, predicate } = Indexed {
        level: &level,
        rel,
        table: &table,
        filter: &filter,
    }
    .of_index(path);
    if let Some(share) = predicate {
        path.set_entries(share * table.scan.rows());
    }
    let _substituted = Substituted::new(&factors);
    costing.run(
        &functions,
        predicate.map(|share| if factors.is_empty() { share } else { 1.0 }),
    );
}

pub fn correct_intersections(level: &Level, table: &ModelledTable, paths: &mut Paths) {
    if let Some(rel) = paths.rel.as_base().filter(|rel| rel.indexes() > 1)
        && let Some(Relation::Filter(filter)) = level.relation(rel.range_index())
        && filter.clauses.modelled().count() > 1
    {
        let indexed = Indexed {
            level,
            rel,
            table,
            filter: &filter,
        };
        paths.recost_intersections(|scans| indexed.of_intersection(scans));
    }
}
