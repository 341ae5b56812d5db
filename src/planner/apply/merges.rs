//! Has a merge join pay, before its first row, for reading one side up to the other's start.

use crate::pg::planner::{Flow, Join};
use crate::planner::describe::merges;
use crate::planner::level::Level;

/// The total cost includes that already, so this matters only to a level that stops early.
pub fn correct(level: &Level, join: &mut Join) {
    let root = join.rel().root;
    if !level.policy.costs_limits || root.wanted_rows(join.rel().rows()).is_none() {
        return;
    }
    let mut has_misled = false;
    for path in join.paths.iter() {
        let (Flow::Join(sides), skipped) = (path.flow(root), merges::skipped(root, path)) else {
            continue;
        };
        if skipped.of_outer + skipped.of_inner == 0.0 {
            continue;
        }
        let reading = sides.outer.cost_of_share(skipped.of_outer)
            + sides.inner.cost_of_share(skipped.of_inner);
        let startup = reading.min(path.total_cost());
        if startup > path.startup_cost() {
            path.set_costs(startup, path.total_cost());
            has_misled = true;
        }
    }
    // They started no sooner than the merge seemed to, so core has dropped them.
    if has_misled {
        join.add_nested_loops();
    }
}
