//! Gives the steps that follow a level's joins their rows, and notes them for the level above.

use super::groups;
use crate::pg::planner::{Paths, UpperStep};
use crate::planner::decision::Decision;
use crate::planner::describe::{steps, subqueries};
use crate::planner::level::Level;
use crate::planner::statement;

pub fn built(step: UpperStep, paths: &Paths) {
    let root = paths.rel.root;
    if step == UpperStep::GroupBy && root.has_grouping_sets() {
        return groups::resize_grouping_sets(paths);
    }
    // A set operation has no tables of its own, and so no level yet.
    let level = if step == UpperStep::SetOperation {
        statement::has_begun(root).then(|| statement::open_level(root))
    } else {
        statement::level(root)
    };
    let Some(level) = level.filter(|level| level.policy.sees_subqueries) else {
        return;
    };
    if let Some(rows) = note(&level, step, paths) {
        paths.resize_upper(rows);
        level.record.add(|| Decision::Subquery {
            alias: root.aliases().join(", "),
            rows: rows.round().max(1.0),
            step: Some(step),
        });
    }
}

/// Returns the step's rows, if core has them wrong.
fn note(level: &Level, step: UpperStep, paths: &Paths) -> Option<f64> {
    match step {
        UpperStep::GroupBy => {
            let (groups, rows) = steps::group_by(level, paths)?;
            level.steps.borrow_mut().groups = Some(groups);
            rows
        }
        UpperStep::Distinct => {
            let distinct = steps::distinct(level, paths);
            level.steps.borrow_mut().distinct = distinct;
            None
        }
        UpperStep::Window => {
            let window = steps::window(level, paths)?;
            let rows = (window.partitions.is_bounded()).then(|| window.partitions.rows());
            level.steps.borrow_mut().window = Some(window);
            rows
        }
        UpperStep::SetOperation => {
            let root = paths.rel.root;
            let is_last = root
                .rels()
                .all(|branch| paths.rel.rels().contains(branch.range_index()));
            subqueries::rows_of_set_operation(root, paths.upper_rows().filter(|_| is_last)?)
        }
    }
}
