//! Estimates for a table that has changed since training: what the model cannot know is core's.

use code_model::Region;

use super::estimator::ScanEstimator;
use crate::clauses::{ClauseSplit, ModelledClause, Reason};
use crate::drift::{ANALYZED_ROWS, Drift};
use crate::pg::planner::{Clause, Rel};

/// How far core's newer selectivity for a column must be from the model's to overrule it.
const DRIFT_RATIO: f64 = 1.5;
/// Where no changed row was found, the two selectivities must also differ by this much.
const UNVERIFIED_DRIFT: f64 = 0.01;

/// The joint selectivity of the clauses that stay modelled.
pub fn selectivity(
    estimator: &ScanEstimator,
    rel: Rel,
    drift: Drift,
    split: &mut ClauseSplit,
) -> f64 {
    if drift.unlearned > 0.0 {
        split.give_up(|modelled| modelled.translation.has_unseen.then_some(Reason::Unseen));
    }
    let mut shared_growth = 0.0;
    if drift.has_newer_statistics {
        shared_growth = give_up_drifted(estimator, rel, drift, split);
    }
    let learned = estimator.selectivity(split.region());
    if drift.unlearned == 0.0 || split.modelled.is_empty() {
        return learned;
    }
    let core = core_selectivity(rel, split.modelled.iter());
    let blend = (1.0 - drift.changed) * learned + drift.changed * core;
    // A combination that was empty at training can now hold at most the rows that changed.
    let gained = if learned == 0.0 {
        core.max(shared_growth)
    } else {
        shared_growth
    };
    if gained > 0.0 {
        return blend.max(learned + gained.min(drift.unlearned)).min(1.0);
    }
    blend
}

/// Leaves a column to core if its newer statistics contradict the model. Returns the least growth
/// in selectivity among the remaining columns, which new rows that pass every clause would explain.
fn give_up_drifted(
    estimator: &ScanEstimator,
    rel: Rel,
    drift: Drift,
    split: &mut ClauseSplit,
) -> f64 {
    let only_column = |modelled: &ModelledClause| match modelled.translation.columns[..] {
        [column] if modelled.translation.is_plain => Some(column),
        _ => None,
    };
    let mut columns: Vec<usize> = split.modelled.iter().filter_map(only_column).collect();
    columns.sort_unstable();
    columns.dedup();

    let mut shared_growth: Option<f64> = None;
    for column in columns {
        let on_column = || {
            split
                .modelled
                .iter()
                .filter(|m| only_column(m) == Some(column))
        };
        let mut region = Region::everything();
        let is_simple = on_column().all(|modelled| region.and(&modelled.translation.region));
        let (learned, core) = (
            estimator.selectivity(region),
            core_selectivity(rel, on_column()),
        );
        let (low, high) = (learned.min(core), learned.max(core));
        let noise = 3.0 * (high * (1.0 - low) / ANALYZED_ROWS).sqrt();
        let is_explained = match drift.unlearned {
            0.0 => high - low > UNVERIFIED_DRIFT,
            unlearned => high - low < 4.0 * unlearned || high - low > UNVERIFIED_DRIFT,
        };
        if is_simple && is_explained && high > DRIFT_RATIO * low + noise {
            split.give_up(|modelled| {
                (only_column(modelled) == Some(column)).then_some(Reason::Drifted)
            });
        } else {
            let growth = (core - learned - noise).max(0.0);
            shared_growth = Some(shared_growth.map_or(growth, |least| least.min(growth)));
        }
    }
    let is_all_plain = split
        .modelled
        .iter()
        .all(|modelled| only_column(modelled).is_some());
    shared_growth.filter(|_| is_all_plain).unwrap_or(0.0)
}

/// From core's statistics, and not from caches that may hold our own factors.
fn core_selectivity<'a>(rel: Rel, clauses: impl Iterator<Item = &'a ModelledClause>) -> f64 {
    rel.selectivity(clauses.map(|modelled| Clause::bare(modelled.clause.expr)))
}
