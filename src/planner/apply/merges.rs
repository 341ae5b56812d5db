//! Has a merge join pay for what it reads, where an index's bounds decide that.

use crate::pg::planner::{Flow, Join, Path, Root};
use crate::pg::session;
use crate::planner::describe::merges;
use crate::planner::level::Level;

pub fn correct(level: &Level, join: &mut Join) {
    let root = join.rel().root;
    if level.policy.sizes_joins {
        for path in join.paths.iter() {
            if let Some(cost) =
                cost_until_bound(root, path).filter(|&cost| cost < path.total_cost())
            {
                path.set_total_cost(cost);
            }
        }
    }
    if level.policy.costs_limits && root.wanted_rows(join.rel().rows()).is_some() {
        charge_for_start(join);
    }
}

/// Given a range's true rows, core would sooner hash the whole inner table than merge with its start.
fn cost_until_bound<'p>(root: Root<'p>, merge: Path<'p>) -> Option<f64> {
    let keys = merge.keys_of_plain_merge()? as f64;
    let Flow::Join(sides) = merge.flow(root) else {
        return None;
    };
    let share =
        merges::inner_share_read(root, merge, &sides).filter(|_| sides.wants_one_partner)?;
    let (settings, compared) = (
        session::cost_settings(),
        sides.outer.rows() + share * sides.inner.rows(),
    );
    let merging =
        compared * keys * settings.cpu_operator_cost + merge.rows() * settings.cpu_tuple_cost;
    Some(sides.outer.total_cost() + sides.inner.cost_of_share(share) + merging)
}

/// For reading one side up to the other's start. The total cost includes that already, so this matters
/// only to a level that stops early.
fn charge_for_start(join: &mut Join) {
    let root = join.rel().root;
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
