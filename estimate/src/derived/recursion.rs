//! The steps of a recursive CTE that follows a link.
//!
//! A branch of a tree soon ends in leaves, and a path to the root in NULL. Both show in the classes of
//! the keys that each step reaches, so each is joined in the place of the one before.

use std::rc::Rc;

use super::output::Output;
use crate::estimate::Estimate;
use crate::join::Join;
use crate::relation::Relation;

/// As many as PostgreSQL supposes.
const MAX_STEPS: usize = 10;

/// The rows of all steps together. `first` is the recursive term, joined with the seed at `work_table`.
/// `None` if that is along no link.
pub fn recursion_rows(first: &Output, work_table: usize) -> Option<f64> {
    let Relation::Join(join) = &first.input else {
        return None;
    };
    let joined_first = join.total_around(work_table)?;
    let (mut step, mut total) = (first.clone(), first.rows.value);
    for _ in 1..MAX_STEPS {
        let graph = join.graph_with(work_table, step.at(work_table).filters());
        let with_rows = |rows: Estimate| Join::new(graph.clone(), join.relations.clone(), rows);
        let Some(joined) = with_rows(join.rows).total_around(work_table) else {
            break;
        };
        let factor = joined / joined_first;
        let rows = Estimate {
            value: factor * join.rows.value,
            ..join.rows
        };
        step = first.with_input(Relation::Join(Rc::new(with_rows(rows))), factor);
        total += step.rows.value;
        if step.rows.value < 1.0 {
            break;
        }
    }
    Some(total).filter(|total| total.is_finite())
}
