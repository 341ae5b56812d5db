//! Estimates for a table that has changed since training: what the model cannot know is core's.

use code_model::{Dictionary, Region};

use super::estimator::ScanEstimator;
use crate::clauses::{ClauseSplit, ModelledClause, Reason};
use crate::drift;
use crate::drift::{ANALYZED_ROWS, Drift};
use crate::pg::planner::{Clause, Rel};

/// How far core's newer selectivity for a column must be from the model's to overrule it.
const DRIFT_RATIO: f64 = 1.5;
/// Where no changed row was found, the two selectivities must also differ by this much.
const UNVERIFIED_DRIFT: f64 = 0.01;

/// The share of the changed rows that could have a new combination, and no sampled row show it.
const UNNOTICED: f64 = 0.004;

/// The rows that pass the clauses that stay modelled, and their joint selectivity.
pub fn selectivity(
    estimator: &ScanEstimator,
    rel: Rel,
    drift: &Drift,
    split: &mut ClauseSplit,
) -> (Region, f64) {
    if drift.unlearned > 0.0 {
        split.give_up(|modelled| {
            let columns = &modelled.translation.columns;
            let reason = match columns.iter().any(|&column| drift.has_drifted(column)) {
                true => Reason::Drifted,
                false => modelled.translation.has_unseen.then_some(Reason::Unseen)?,
            };
            columns
                .iter()
                .for_each(|&column| drift::note_wanted(&estimator.binding.loaded, column));
            Some(reason)
        });
    }
    let shared_growth = if drift.has_newer_statistics {
        give_up_drifted(estimator, rel, drift, split)
    } else {
        0.0
    };
    let region = split.region();
    let mut learned = estimator.selectivity(&region);
    if learned == 0.0 && estimator.model().scale() > 1.0 {
        learned = unsampled(estimator, split);
    }
    if drift.unlearned == 0.0 || split.modelled.is_empty() {
        return (region, learned);
    }
    let doubt = drift.of(split
        .modelled
        .iter()
        .flat_map(|modelled| modelled.translation.columns.iter().copied()));
    let core = if doubt > 0.0 || learned == 0.0 {
        core_selectivity(rel, split.modelled.iter())
    } else {
        learned
    };
    let blend = (1.0 - doubt) * learned + doubt * core;
    // A combination that was empty at training can now hold at most the rows that the model does not know.
    let unknown = (doubt
        + drift.grown
        + (drift.unlearned - drift.changed)
        + UNNOTICED * drift.changed.max(0.025))
    .min(drift.unlearned);
    let gained = f64::max(
        if learned == 0.0 {
            core.min(unknown)
        } else {
            0.0
        },
        shared_growth.min(drift.unlearned),
    );
    (
        region,
        if gained > 0.0 {
            blend.max(learned + gained).min(1.0)
        } else {
            blend
        },
    )
}

/// The share of rows with a value that a sample has missed. It can be many, if values fill whole pages.
fn missed_value(dictionary: &Dictionary) -> f64 {
    let values = dictionary.values().len() as f64;
    let met_once = (1..dictionary.codes()).filter(|&code| dictionary.rows_in(code..code + 1) == 1);
    // Values were missed, and yet hardly any was met only once.
    let is_clustered = dictionary.is_complete()
        && values < 0.9 * dictionary.distinct()
        && (met_once.count() as f64) < values / 4.0;
    if is_clustered {
        1.0 / dictionary.distinct()
    } else {
        0.0
    }
}

/// The share of rows that pass clauses which no row of a sample did.
fn unsampled(estimator: &ScanEstimator, split: &ClauseSplit) -> f64 {
    let half_row = 0.5 / (estimator.model().rows() as f64 * estimator.share()).max(1.0);
    let one_row = 2.0 * half_row / estimator.model().scale();
    let (mut product, mut most) = (1.0, half_row);
    for modelled in &split.modelled {
        let mut marginal = estimator
            .marginal(&modelled.translation.region)
            .unwrap_or(0.0);
        if let ([column], 0.0) = (&modelled.translation.columns[..], marginal) {
            marginal = missed_value(&estimator.model().columns()[*column]);
            most = most.max(marginal);
        }
        product *= marginal.max(half_row);
    }
    product.clamp(one_row.min(half_row), most)
}

/// Leaves a column to core if its newer statistics contradict the model. Returns the least growth
/// in selectivity among the remaining columns, which new rows that pass every clause would explain.
fn give_up_drifted(
    estimator: &ScanEstimator,
    rel: Rel,
    drift: &Drift,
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
            estimator.selectivity(&region),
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
