//! Allows for the rows that a model has not seen, because they are newer or were not sampled.
//!
//! A changed table is the union of two parts: the rows that the model still predicts, and the rest.
//! [`Drift`](crate::Drift) says how large the rest is. Each function here answers one question for
//! the whole table, from the model's answer for the first part and what can be said of the second.

use code_model::{Dictionary, Region};

use crate::condition::{Clauses, Condition};
use crate::reason::Reason;
use crate::scan::Scan;
use crate::tuning::{
    ANALYZE_NOISE, ANALYZED_ROWS, CLUSTERED_DISTINCT, CLUSTERED_SINGLETONS, DRIFT_RATIO,
    EXPLAINED_BY_CHANGE, MIN_CHANGED, STRAYING, UNNOTICED, UNVERIFIED_DRIFT,
};

/// PostgreSQL's own selectivity for the clauses at some positions, from its statistics.
pub(crate) type Prior<'a> = &'a dyn Fn(&[usize]) -> f64;

/// The rows that pass the clauses that stay modelled, and their share of today's table.
pub(crate) fn selectivity(scan: &Scan, clauses: &mut Clauses, prior: Prior) -> (Region, f64) {
    let drift = &scan.drift;
    if drift.unlearned > 0.0 {
        give_up_unknown(scan, clauses);
    }
    let mut shown_growth = 0.0;
    if drift.has_newer_statistics {
        shown_growth = check_against_statistics(scan, clauses, prior);
    }
    let region = clauses.region();
    let mut learned = scan.selectivity(&region);
    if learned == 0.0 && scan.is_sampled() {
        learned = missed_by_sample(scan, clauses);
    }
    if drift.unlearned == 0.0 || !clauses.has_modelled() {
        return (region, learned);
    }

    let columns = clauses
        .modelled()
        .flat_map(|(_, condition)| condition.columns.iter().copied());
    let mispredicted = drift.mispredicted(columns);
    let of_postgres = if mispredicted > 0.0 || learned == 0.0 {
        prior(&Vec::from_iter(
            clauses.modelled().map(|(position, _)| position),
        ))
    } else {
        learned
    };
    let blend = (1.0 - mispredicted) * learned + mispredicted * of_postgres;

    let mut gained = shown_growth.min(drift.unlearned);
    if learned == 0.0 {
        // A combination that was empty at training holds at most the rows that the model does not
        // know.
        let absorbed = drift.unlearned - drift.changed;
        let unnoticed = UNNOTICED * drift.changed.max(MIN_CHANGED);
        let unknown = (mispredicted + drift.grown + absorbed + unnoticed).min(drift.unlearned);
        gained = gained.max(of_postgres.min(unknown));
    }
    if gained > 0.0 {
        (region, blend.max(learned + gained).min(1.0))
    } else {
        (region, blend)
    }
}

/// Gives up the clauses on drifted columns, and those that ask for values which may be new.
fn give_up_unknown(scan: &Scan, clauses: &mut Clauses) {
    clauses.give_up(|condition| {
        let reason = if condition
            .columns
            .iter()
            .any(|&column| scan.has_drifted(column))
        {
            Reason::Drifted
        } else if condition.asks_for_unseen {
            Reason::Unseen
        } else {
            return None;
        };
        for &column in &condition.columns {
            scan.table.note_wanted(column);
        }
        Some(reason)
    });
}

fn only_bare_column(condition: &Condition) -> Option<usize> {
    match condition.columns[..] {
        [column] if condition.is_on_bare_columns => Some(column),
        _ => None,
    }
}

/// Gives up the clauses on a column if PostgreSQL's newer statistics contradict the model about
/// them. That is no drift of the column, whose other values the model may still predict.
///
/// Returns the least growth in selectivity among the other columns, which new rows that pass every
/// clause would explain.
fn check_against_statistics(scan: &Scan, clauses: &mut Clauses, prior: Prior) -> f64 {
    let mut columns: Vec<usize> = clauses
        .modelled()
        .filter_map(|(_, condition)| only_bare_column(condition))
        .collect();
    columns.sort_unstable();
    columns.dedup();

    let mut least_growth = f64::INFINITY;
    for column in columns {
        let (mut region, mut positions, mut fits) = (Region::everything(), Vec::new(), true);
        for (position, condition) in clauses.modelled() {
            if only_bare_column(condition) == Some(column) {
                fits &= region.and(&condition.region);
                positions.push(position);
            }
        }
        let (learned, analyzed) = (scan.selectivity(&region), prior(&positions));
        let (low, high) = (learned.min(analyzed), learned.max(analyzed));
        let noise = ANALYZE_NOISE * (high * (1.0 - low) / ANALYZED_ROWS).sqrt();
        let is_credible = high - low > UNVERIFIED_DRIFT
            || high - low < EXPLAINED_BY_CHANGE * scan.drift.unlearned;
        if fits && is_credible && high > DRIFT_RATIO * low + noise {
            clauses.give_up(|condition| {
                (only_bare_column(condition) == Some(column)).then_some(Reason::Contradicted)
            });
        } else {
            least_growth = least_growth.min((analyzed - learned - noise).max(0.0));
        }
    }
    let is_all_checked = clauses
        .modelled()
        .all(|(_, condition)| only_bare_column(condition).is_some());
    if is_all_checked && least_growth.is_finite() {
        least_growth
    } else {
        0.0
    }
}

/// The share of rows that pass clauses which no row of a sample did: at most half a sampled row.
fn missed_by_sample(scan: &Scan, clauses: &Clauses) -> f64 {
    let half_sampled_row = 0.5 / (scan.model().rows() as f64 * scan.share()).max(1.0);
    let one_row = 2.0 * half_sampled_row / scan.model().scale();
    let (mut product, mut most) = (1.0, half_sampled_row);
    for (_, condition) in clauses.modelled() {
        let mut marginal = scan.marginal(&condition.region).unwrap_or(0.0);
        if let [column] = condition.columns[..]
            && marginal == 0.0
        {
            marginal = share_of_missed_value(scan.dictionary(column));
            most = most.max(marginal);
        }
        product *= marginal.max(half_sampled_row);
    }
    product.clamp(one_row.min(half_sampled_row), most)
}

/// Where values fill whole pages, a sample of pages can miss one that has many rows.
fn share_of_missed_value(dictionary: &Dictionary) -> f64 {
    let values = dictionary.values().len() as f64;
    let met_once = (1..dictionary.codes()).filter(|&code| dictionary.rows_in(code..code + 1) == 1);
    // Values were missed, and yet hardly any was met only once.
    let is_clustered = dictionary.is_complete()
        && values < CLUSTERED_DISTINCT * dictionary.distinct()
        && (met_once.count() as f64) < CLUSTERED_SINGLETONS * values;
    if is_clustered {
        1.0 / dictionary.distinct()
    } else {
        0.0
    }
}

/// The share of a table's rows whose values in `column` the model cannot list. A join takes those
/// to match as PostgreSQL would have them match.
pub(crate) fn share_with_unlisted_values(scan: &Scan, column: usize) -> f64 {
    if scan.is_sampled() {
        1.0
    } else {
        scan.drift.mispredicted([column])
    }
}

/// The share of a table's rows that may refer to any key, also to one that had no rows at training.
pub(crate) fn share_on_any_key(scan: &Scan, key_column: usize) -> f64 {
    scan.drift
        .of_column(key_column)
        .max(STRAYING * scan.drift.grown)
}
