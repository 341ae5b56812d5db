//! Keeps a prepared statement on custom plans if, and only if, its parameters decide the plan.
//!
//! After five runs, the plan cache takes the generic plan if that costs less than the custom ones
//! did on average. That cost supposes an average value. So when the generic plan is made, we plan
//! the statement for the table's worst values, freely and in the generic plan's shape. If one of
//! them would suffer, the generic plan gets a cost that no custom plan reaches.

use rustc_hash::FxHashMap;

use super::rehearsal;
use super::rehearsal::Rehearsal;
use crate::estimate::Scenario;
use crate::pg::local::backend_local;
use crate::pg::memory::Scratch;
use crate::pg::planner::{PlanShape, Planned, Unplanned};
use crate::pg::session;
use crate::settings;

/// A value suffers if the generic plan costs this many times its own, and this much more.
const MAX_REGRET: f64 = 2.0;
const NEGLIGIBLE_COST: f64 = 50.0;
const PROHIBITIVE_COST: f64 = 1e15;
const MAX_STATEMENTS: usize = 20_000;

backend_local! {
    /// The statements that have had custom plans, by the addresses of their texts, each with the
    /// shape that all those plans had. No other caller of the planner, such as an SQL function, pays for rehearsals.
    static PREPARED: FxHashMap<usize, Option<PlanShape>>
}

pub fn planned_with_values(text: usize, custom: Planned) {
    if rehearsal::take_model_used() && text != 0 {
        let shape = Some(custom.shape());
        PREPARED.with_borrow_mut(|statements| {
            if statements.len() == MAX_STATEMENTS {
                statements.clear();
            }
            statements
                .entry(text)
                .and_modify(|known| {
                    if *known != shape {
                        *known = None
                    }
                })
                .or_insert(shape);
        });
    }
}

pub fn was_planned_with_values(text: usize) -> bool {
    PREPARED.with_borrow(|statements| statements.contains_key(&text))
        && settings::ENABLE.get()
        && settings::ENABLE_LIMITS.get()
}

pub fn generic_plan_made(statement: &Unplanned, generic: Planned) {
    let of_custom_plans = PREPARED
        .with_borrow_mut(|statements| statements.remove(&statement.text_address()))
        .flatten();
    let (shape, scratch) = (generic.shape(), Scratch::new());
    let rehearse = |scenario, indexes| {
        scratch.run(|| {
            let planned = statement.plan(&Rehearsal { scenario, indexes });
            (planned.shape(), planned.cost())
        })
    };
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
    let (mut least, mut is_always_best) =
        (generic.cost(), of_custom_plans.as_ref() == Some(&shape));
    for scenario in [Scenario::Commonest, Scenario::Rarest, Scenario::Latest] {
        let (best, cost) = rehearse(scenario, None);
        least = least.min(cost);
        if best != shape {
            let (forced, as_generic) = session::with_settings(&unused, || {
                rehearse(scenario, Some(shape.indexes[..].into()))
            });
            // Core cannot be made to intersect indexes. It stops when one of them finds too much.
            let is_dragged = scenario == Scenario::Commonest
                && shape.has_intersection
                && !forced.has_intersection;
            if is_dragged || as_generic > MAX_REGRET * cost + NEGLIGIBLE_COST {
                return generic.set_cost(PROHIBITIVE_COST);
            }
            is_always_best = false;
        }
    }
    // Otherwise a run of rare values, whose custom plans are honestly cheap, would keep it custom for ever.
    if is_always_best && !shape.has_nested_loop && !shape.has_hash_join && !shape.has_merge_join {
        generic.set_cost(least);
    }
}
