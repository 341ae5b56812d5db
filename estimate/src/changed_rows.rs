//! Allows for the rows that a model has not seen, because they are newer or were not sampled.
//!
//! A changed table is the union of two parts: the rows that the model still predicts, and the rest.
//! [`Drift`](crate::Drift) says how large the rest is. Each function here answers one question for
//! the whole table, from the model's answer for the first part and what can be said of the second.

use std::rc::Rc;

use code_model::Dictionary;

use crate::condition::{Clauses, Condition};
use crate::reason::Reason;
use crate::regions::Regions;
use crate::scan::Scan;
use crate::segment::Segment;
use crate::tuning::{
    ANALYZE_NOISE, ANALYZED_ROWS, CLUSTERED_DISTINCT, CLUSTERED_SINGLETONS, DRIFT_RATIO,
    EXPLAINED_BY_CHANGE, MIN_CHANGED, MIN_SAMPLED_ROWS, SAMPLE_NOISE, STRAYING, UNNOTICED,
    UNVERIFIED_DRIFT,
};

/// PostgreSQL's own selectivity for the clauses at some positions, from its statistics.
pub(crate) type Prior<'a> = &'a dyn Fn(&[usize]) -> f64;

/// The rows that pass the clauses that stay modelled, and their share of today's table.
pub(crate) fn selectivity(scan: &Scan, clauses: &mut Clauses, prior: Prior) -> (Regions, f64) {
    let drift = &scan.drift;
    if drift.unlearned > 0.0 {
        give_up_unknown(scan, clauses);
    }
    let mut shown_growth = 0.0;
    if drift.has_newer_statistics {
        shown_growth = check_against_statistics(scan, clauses, prior);
    }
    let region = clauses.region();
    let learned = in_segments(scan, clauses, &region);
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

/// What the segments hold of the rows that pass.
///
/// Where old rows were updated or deleted, new ones are taken to have replaced their like. A queue
/// has as many waiting jobs as ever, though both its training and its newest rows show some.
fn in_segments(scan: &Scan, clauses: &Clauses, region: &Regions) -> f64 {
    let (mut old, mut new) = (0.0, 0.0);
    for segment in scan.segments() {
        let own = in_segment(scan, segment, clauses, region);
        *(if segment.position == 0 {
            &mut old
        } else {
            &mut new
        }) += segment.weight * own;
    }
    if new == 0.0 {
        return old;
    }
    let all_new = 1.0 - scan.main().weight;
    let replacing = (scan.drift.removed / all_new).min(1.0);
    let all = 1.0 - replacing * all_new.min(scan.main().weight);
    ((old + new - replacing * f64::min(old, new)) / all).min(1.0)
}

/// The share of one segment's rows that pass, allowing for its sampling.
fn in_segment(scan: &Scan, segment: &Segment, clauses: &Clauses, region: &Regions) -> f64 {
    let share =
        |segment: &Segment, regions: &Regions| segment.selectivity(&segment.part_of(regions));
    let own = share(segment, region);
    if !segment.is_sampled() {
        return own;
    }
    // Most often the new rows are more of the same, and then a sample of them only adds noise.
    let is_finer = |other: &&Segment| {
        other.model().scale() < segment.model().scale() && other.rows_read() >= MIN_SAMPLED_ROWS
    };
    if let Some(finer) = scan.segments().iter().find(is_finer) {
        let is_alike = |own: f64, expected: f64| {
            (own - expected).abs() <= SAMPLE_NOISE * (expected / segment.rows_read()).sqrt()
        };
        let is_alike_alone = |(_, condition): (usize, &Rc<Condition>)| {
            is_alike(
                share(segment, &condition.region),
                share(finer, &condition.region),
            )
        };
        let expected = share(finer, region);
        if expected > 0.0 && is_alike(own, expected) && clauses.modelled().all(is_alike_alone) {
            return expected;
        }
    }
    if own == 0.0 {
        missed_by_sample(segment, clauses)
    } else {
        own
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
        let (mut region, mut positions, mut fits) = (Regions::everything(), Vec::new(), true);
        for (position, condition) in clauses.modelled() {
            if only_bare_column(condition) == Some(column) {
                fits &= region.and(&condition.region);
                positions.push(position);
            }
        }
        let (mut learned, analyzed) = (scan.selectivity(&region), prior(&positions));
        if !scan.drift.has_statistics_of_all_segments {
            // They may be from before any of the later segments' rows came, so either view may agree.
            let of_main = scan.main().selectivity(&scan.main().part_of(&region));
            learned = analyzed.max(learned.min(of_main)).min(learned.max(of_main));
        }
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
fn missed_by_sample(segment: &Segment, clauses: &Clauses) -> f64 {
    let half_sampled_row = 0.5 / segment.rows_read().max(1.0);
    let one_row = 2.0 * half_sampled_row / segment.model().scale();
    let (mut product, mut most) = (1.0, half_sampled_row);
    for (_, condition) in clauses.modelled() {
        let mut marginal = segment
            .marginal(&segment.part_of(&condition.region))
            .unwrap_or(0.0);
        if let [column] = condition.columns[..]
            && marginal == 0.0
        {
            marginal = share_of_missed_value(segment.dictionary(column));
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
    scan.sampled_share().max(scan.drift.mispredicted([column]))
}

/// The share of a table's rows that may refer to any key, also to one that had no rows at training.
pub(crate) fn share_on_any_key(scan: &Scan, key_column: usize) -> f64 {
    scan.drift
        .of_column(key_column)
        .max(STRAYING * scan.drift.grown)
}
