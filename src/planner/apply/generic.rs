//! Keeps a prepared statement on custom plans if, and only if, its parameters decide the plan.
//!
//! After five runs, the plan cache takes the generic plan if that costs less than the custom ones
//! did on average. That cost supposes an average value. So whenever the generic plan is made, we
//! *rehearse*: we plan the statement for the table's extreme values, freely and in the generic
//! plan's shape. If one of them would suffer, the generic plan is vetoed.

use code_estimate::Scenario;
use code_estimate::tuning::{MAX_REGRET, NEGLIGIBLE_REGRET};

use crate::pg::plan_cache::Prepared;
use crate::pg::planner::{PlanShape, Planned, Unplanned};
use crate::pg::{Oid, session};
use crate::planner::level::OpenParameters;
use crate::planner::statement::{self, Request};
use crate::settings;

/// Rehearsing plans the statement up to seven more times. With more relations than this, which are as
/// a rule partitions, that would stall the statement, so the choice is left to core.
const MAX_RELATIONS: usize = 64;

struct Rehearsed {
    shape: PlanShape,
    cost: f64,
}

fn rehearse(query: &Unplanned, scenario: Scenario, indexes: Option<&[Oid]>) -> Rehearsed {
    query.plan(&Request::rehearse(scenario, indexes), |planned| Rehearsed {
        shape: planned.shape(),
        cost: planned.cost(),
    })
}

/// With only the indexes and the methods that `shape` has.
fn rehearse_in_shape(query: &Unplanned, scenario: Scenario, shape: &PlanShape) -> Rehearsed {
    let methods = [
        (c"enable_seqscan", shape.has_sequential_scan),
        (c"enable_sort", shape.has_sort),
        (c"enable_nestloop", shape.has_nested_loop),
        (c"enable_hashjoin", shape.has_hash_join),
        (c"enable_mergejoin", shape.has_merge_join),
    ];
    let unused: Vec<_> = methods
        .into_iter()
        .filter(|(_, is_used)| !is_used)
        .map(|(name, _)| (name, c"off"))
        .collect();
    session::with_settings(&unused, || rehearse(query, scenario, Some(&shape.indexes)))
}

fn is_regrettable(cost: f64, other: f64) -> bool {
    cost > MAX_REGRET * other + NEGLIGIBLE_REGRET
}

/// `mark` is the last statement's number before the generic plan was made.
pub fn judge(mark: u64, prepared: &Prepared, generic: Planned) {
    let open = statement::open_parameters(mark);
    if !settings::ENABLE_LIMITS.get() || generic.relations() > MAX_RELATIONS {
        return;
    }
    let (Some(query), shape) = (prepared.query(), generic.shape()) else {
        return;
    };
    // No rehearsal can use a partial index. But if a value that it might hold is this costly without
    // it, that value's own plan is likely to be far better.
    if open == OpenParameters::Proving {
        let without_index = rehearse(&query, Scenario::RareAmongCommonest, None);
        if is_regrettable(without_index.cost, generic.cost()) {
            return prepared.veto(generic);
        }
    }
    let (mut least_cost, mut is_always_best) = (generic.cost(), true);
    for scenario in Scenario::EXTREMES {
        let best = rehearse(&query, scenario, None);
        least_cost = least_cost.min(best.cost);
        if shape.includes(&best.shape) {
            continue;
        }
        is_always_best = false;
        let forced = rehearse_in_shape(&query, scenario, &shape);
        // Core cannot be made to intersect indexes. It stops doing so when one of them finds too
        // much.
        let loses_bitmap_and = scenario == Scenario::Commonest
            && shape.has_intersection
            && !forced.shape.has_intersection;
        if loses_bitmap_and || is_regrettable(forced.cost, best.cost) {
            return prepared.veto(generic);
        }
    }
    // A run of rare values, whose custom plans are honestly cheap, would keep it custom for ever.
    // But a rehearsal shows nothing of the joins' parameters, nor of the partitions that a value
    // prunes or the indexes that it enables.
    let is_one_scan =
        !(shape.has_nested_loop || shape.has_hash_join || shape.has_merge_join || shape.has_append);
    if is_always_best && is_one_scan && open == OpenParameters::Selecting {
        generic.set_cost(least_cost);
    }
}
