//! Chooses the plan of a query level that stops early, or hedges between two.
//!
//! Core keeps both the paths that start soonest and those that finish soonest until the level's
//! last step. There each gets a forecast, and `code_estimate::choice` decides.

use code_estimate::Budgets;
use code_estimate::choice::{self, Candidate, Choice, Pair, Runs};

use crate::pg::planner::{Ending, Hedged, IndexPath, Path};
use crate::planner::decision::Decision;
use crate::planner::describe::forecast::{Detail, Forecast, forecast};
use crate::planner::level::Policy;
use crate::planner::statement;

/// Core takes costs within this factor for equal, and may then choose either path. It is
/// `STD_FUZZ_FACTOR` in `pathnode.c`.
const COST_FUZZ: f64 = 1.01;

pub fn choose(ending: Ending) {
    let root = ending.root;
    if statement::level(root).is_some_and(|level| level.is_bypassed(root)) {
        return;
    }
    let Some(policy) = statement::policy(root).filter(|policy| policy.costs_limits) else {
        return;
    };
    let mut paths = ending.candidates();
    let Some(rows) = paths.first().map(|path| path.rows()) else {
        return;
    };
    let wanted = ending.wanted_rows(rows);
    let runs = if root.is_correlated() {
        Runs::ForEachOuterRow
    } else {
        Runs::Once
    };
    keep_enabled(&mut paths);
    let cost = |path: &Path| path.cost_of_share((wanted / rows).min(1.0));
    let Some(&by_core) = paths.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))) else {
        return;
    };
    let outlook = forecast(root, by_core, wanted, Detail::Bounds);
    // No plan could do much less than to read the wanted rows.
    let is_short = outlook.candidate.is_safe_against(wanted.min(rows), runs);
    let is_tied = |path: &&Path| cost(path) <= COST_FUZZ * cost(&by_core);
    let is_settled = is_short && paths.iter().filter(is_tied).count() == 1;
    if !outlook.reads_trained_table || (is_settled && policy.forced_budget.is_none()) {
        return;
    }

    paths.extend(narrow_scans(&ending));
    keep_enabled(&mut paths);
    let forecasts: Vec<Forecast> = (paths.iter())
        .map(|&path| forecast(root, path, wanted, Detail::Walks))
        .collect();
    let is_corrected = forecasts.iter().any(|forecast| forecast.extra_cost != 0.0);
    let mut bitmaps_to_replace: Vec<Path> = (forecasts.iter())
        .flat_map(|forecast| forecast.bitmaps_to_replace.iter().copied())
        .collect();
    let candidates: Vec<Candidate> = forecasts.into_iter().map(|each| each.candidate).collect();

    match decide(&ending, &policy, &paths, &candidates, runs) {
        Some(Choice::Hedge {
            first,
            second,
            budgets,
        }) => {
            statement::note_hedge(root, || Decision::Hedge {
                aliases: root.aliases(),
                budget: budgets.opening as f64,
                expected: [first, second].map(|at| candidates[at].work.expected),
            });
            let hedged = Hedged {
                first: paths[first],
                second: paths[second],
                budgets,
                bitmaps_to_replace,
            };
            let mut hedge_cost = candidates[first].cost.min(candidates[second].cost);
            // Core goes on to compare this with a plain aggregate, which is the rival alone. What
            // was charged for a long walk must not make it drop the hedge for that.
            if root.is_min_or_max() {
                hedge_cost = hedge_cost.min(cost(&by_core));
            }
            ending.choose_hedge(hedged, hedge_cost);
        }
        Some(Choice::One(only)) => {
            // Alone, a plain scan is sure to be the better only for one key, and if it may stop early.
            bitmaps_to_replace.retain(|bitmap| {
                candidates[only].is_walk && bitmap.index().is_some_and(IndexPath::finds_one_key)
            });
            ending.choose(paths[only], &bitmaps_to_replace, candidates[only].cost);
        }
        // With no hedge to fall back on, only what a model knows can overrule core.
        None if is_corrected => {
            let cheapest = choice::cheapest(&candidates);
            ending.choose(paths[cheapest], &[], candidates[cheapest].cost);
        }
        None => {}
    }
}

/// `None` if there can be no hedge.
fn decide<'h>(
    ending: &Ending<'_, 'h>,
    policy: &Policy,
    paths: &[Path<'h>],
    candidates: &[Candidate],
    runs: Runs,
) -> Option<Choice> {
    if !policy.hedges {
        return None;
    }
    let choice = match policy.forced_budget {
        None => choice::choose(candidates, runs),
        Some(budget) => {
            let Pair { walk, rival } = choice::pair(candidates)?;
            Choice::Hedge {
                first: walk,
                second: rival,
                budgets: Budgets {
                    opening: budget,
                    of_plans: [0, 0],
                },
            }
        }
    };
    if let Choice::Hedge { first, second, .. } = choice {
        let is_repeatable = |at: usize| paths[at].is_repeatable(ending.root);
        if !is_repeatable(first) || !is_repeatable(second) || !ending.allows_hedge() {
            return None;
        }
    }
    Some(choice)
}

/// A hedge must not bring back a method that a setting or a hint has switched off.
fn keep_enabled(paths: &mut Vec<Path>) {
    let least = paths.iter().map(|path| path.disabled_methods()).min();
    paths.retain(|path| Some(path.disabled_methods()) == least);
}

/// An index scan that finds few rows is a walk's best rival, but core drops it if it expects many.
fn narrow_scans<'h>(ending: &Ending<'_, 'h>) -> Vec<Path<'h>> {
    let Some(table) = ending.plain_table() else {
        return Vec::new();
    };
    let scans = (table.index_scans().into_iter()).chain(table.narrowest_append());
    scans.map(|scan| ending.completed(scan)).collect()
}
