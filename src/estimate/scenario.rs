//! Chooses values for a prepared statement's parameters, among those that the table has.

use code_model::{Region, ValueRange};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::estimator::{ScanEstimator, Scenario};
use super::order::Order;
use crate::clauses::Reason;
use crate::pg::expr::Parameter;
use crate::pg::planner::{Clause, Rel};

/// The share of rows that `scenario` lets pass a clause with a parameter, if no stored value can
/// stand for that: a bound, a pattern or a document. It may pass nearly all rows, or none.
pub fn extreme_selectivity(clause: Clause, scenario: Scenario) -> Option<f64> {
    const MOST: f64 = 0.8;
    const LEAST: f64 = 1e-9;
    let has_parameter = clause
        .expr
        .any(&mut |part| part.parameter() == Some(Parameter::External));
    (has_parameter && !clause.is_gate_or_join() && clause.equality().is_none()).then_some(())?;
    match scenario {
        Scenario::Commonest => Some(MOST),
        Scenario::Rarest => Some(LEAST),
        Scenario::Latest => None,
    }
}

/// Makes the estimator take the clauses that equal a parameter as `scenario` has them.
pub fn assume(estimator: &ScanEstimator, rel: Rel, scenario: Scenario) {
    let mut split = estimator.split(rel.clauses());
    let open = |&(clause, _): &(Clause, Reason)| {
        let (side, value) = clause.equality()?;
        let operand = estimator
            .columns()
            .operand(side)
            .ok()
            .filter(|_| !estimator.access.leakproof_only)?;
        (operand.leaf == side.unlabelled()
            && value.any(&mut |part| part.parameter() == Some(Parameter::External)))
        .then_some((clause, operand.index))
    };
    let open: Vec<(Clause, usize)> = split.left.iter().filter_map(open).collect();
    if open.is_empty() {
        return;
    }
    let columns: Vec<usize> = open.iter().map(|&(_, column)| column).collect();
    let codes = from_sample(
        estimator,
        &split.region(),
        &columns,
        scenario,
        Order::wanted(estimator, rel),
    );
    for (position, &(clause, column)) in open.iter().enumerate() {
        let dictionary = &estimator.model().columns()[column];
        let rows_each = |code: &usize| {
            dictionary.rows_in(*code..code + 1) as f64 / dictionary.distinct_in(*code)
        };
        let present = (1..dictionary.codes()).filter(|&code| dictionary.distinct_in(code) > 0.0);
        // A sample misses the rarest values.
        let code = match (scenario, &codes) {
            (Scenario::Rarest, _) if position == 0 && (open.len() == 1 || codes.is_none()) => {
                present.min_by(|a, b| rows_each(a).total_cmp(&rows_each(b)))
            }
            (_, Some(codes)) => Some(codes[position]),
            (_, None) => present.max_by(|a, b| rows_each(a).total_cmp(&rows_each(b))),
        };
        if let Some(code) = code {
            let value = if dictionary.is_interval(code) {
                ValueRange::inside(code as u32, 0.5)
            } else {
                ValueRange::of_code(code)
            };
            estimator.assume(clause, column, value.into());
        }
    }
}

/// The codes of `columns` in some sampled rows, so that they occur together.
fn from_sample(
    estimator: &ScanEstimator,
    region: &Region,
    columns: &[usize],
    scenario: Scenario,
    order: Order,
) -> Option<SmallVec<[usize; 4]>> {
    let model = estimator.model();
    // For each combination: its rows, and the place of its first in the order.
    let mut groups = FxHashMap::<SmallVec<[usize; 4]>, (f64, usize)>::default();
    for row in estimator.sampled_rows(region).into_iter().map(usize::from) {
        let codes: SmallVec<[usize; 4]> = columns
            .iter()
            .map(|&column| model.sample().code(row, column))
            .collect();
        if !codes.contains(&0) {
            let values: f64 = columns
                .iter()
                .zip(&codes)
                .map(|(&column, &code)| model.columns()[column].distinct_in(code))
                .product();
            let place = order.keys.first().map_or(row, |key| {
                key.place(
                    model.sample().code(row, key.column),
                    model.columns()[key.column].codes(),
                )
            });
            let group = groups.entry(codes).or_insert((0.0, place));
            *group = (group.0 + 1.0 / values, group.1.min(place));
        }
    }
    let merit = |&(rows, first): &(f64, usize)| match scenario {
        Scenario::Commonest => rows,
        Scenario::Rarest => -rows,
        // A few rows start late by chance, and the scenario of the fewest covers those.
        Scenario::Latest => first as f64 * rows.min(8.0),
    };
    groups
        .into_iter()
        .max_by(|a, b| merit(&a.1).total_cmp(&merit(&b.1)).then(a.0.cmp(&b.0)))
        .map(|(codes, _)| codes)
}
