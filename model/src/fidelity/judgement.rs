//! Compares today's rows with the model, column by column and jointly.

use rustc_hash::FxHashMap;

use super::dependence::{MIN_STRENGTH, Pairs, combined, group};
use super::observed::{Mean, Observed, ObservedRow};
use crate::estimate::{Estimator, Region};
use crate::model::Model;

/// A column's bins are joined into about this many stretches of equal share.
const STRETCHES: f64 = 16.0;
/// Standard deviations. Thousands of tests are made, and a false alarm sets a model aside.
const SIGNIFICANT: f64 = 4.5;
/// The fewest and the most rows of the model's sample that today's are compared with.
const MIN_CONTROL_ROWS: usize = 64;
const MAX_CONTROL_ROWS: usize = 8192;

/// The shares of today's rows that the model fails to predict. What noise could explain is 0.
#[derive(Debug, Clone, PartialEq)]
pub struct Fidelity {
    /// `None` for a column that was not read.
    pub columns: Vec<Option<f64>>,
    /// The rows whose columns go together in another way. `None` if the model's sample cannot tell.
    pub joint: Option<f64>,
}

impl Fidelity {
    /// `rows` were drawn from the part of the table that is `region` in the model.
    pub fn judge(model: &Model, region: &Region, rows: &[ObservedRow]) -> Self {
        let (mut estimator, mut shares) = (Estimator::new(), Vec::new());
        let of_column = |column| {
            estimator.spread(model, region, &[], column, &mut shares);
            column_drift(model, column, &shares, rows)
        };
        let mut columns: Vec<_> = (0..model.columns.len()).map(of_column).collect();
        let control = estimator.sampled_rows(model, region);
        let control = &control[..control.len().min(MAX_CONTROL_ROWS)];
        let is_whole = !control.is_empty() && model.sample.len() as u64 == model.table_rows;
        let joint = (control.len() >= MIN_CONTROL_ROWS || is_whole)
            .then(|| joint_drift(model, control, rows, &mut columns));
        Self { columns, joint }
    }
}

fn column_drift(model: &Model, column: usize, shares: &[f64], rows: &[ObservedRow]) -> Option<f64> {
    let dictionary = &model.columns[column];
    let unseen = Mean::of(rows, |row| match row.columns[column] {
        Observed::Unknown => None,
        other => Some(f64::from(other == Observed::Unseen)),
    })?;
    // Where only a sample was read, rare values were missed all along.
    let missed = 1.0 - dictionary.values().len() as f64 / dictionary.distinct().max(1.0);
    let usual = match model.table_rows > model.rows {
        true if dictionary.is_complete() => missed.max(0.005),
        true => 0.005,
        false => 0.0,
    };

    let total = shares.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let mut expected = vec![0.0];
    let stretch_of = |(bin, share): (usize, &f64)| {
        // NULL has a stretch to itself.
        let filled = expected[expected.len() - 1];
        if bin == 1 || (filled > 0.0 && filled + share / total / 2.0 > 1.0 / STRETCHES) {
            expected.push(0.0);
        }
        let last = expected.len() - 1;
        expected[last] += share / total;
        last
    };
    let stretches: Vec<usize> = shares.iter().enumerate().map(stretch_of).collect();
    let stretch_of_row = |row: &ObservedRow| match row.columns[column] {
        Observed::Code(code) => Some(Some(stretches[dictionary.bin_of(code.into())])),
        Observed::Unseen => Some(None),
        Observed::Unknown => None,
    };
    let observe = |stretch| {
        Mean::of(rows, |row| {
            Some(f64::from(stretch_of_row(row)? == Some(stretch)))
        })
    };
    let observed: Vec<Mean> = (0..expected.len()).map(observe).collect::<Option<_>>()?;

    // A stretch that no drawn page happens to hold shows no variance, so all stretches say
    // together how many rows make one observation.
    let independent: f64 = observed
        .iter()
        .map(|mean| mean.value * (1.0 - mean.value) / mean.rows)
        .sum();
    let clustering =
        (observed.iter().map(|mean| mean.variance).sum::<f64>() / independent).max(1.0);
    let (mut gained, mut lost) = ((unseen.value - usual).max(0.0), 0.0);
    for (mean, expected) in observed.iter().zip(expected) {
        let share = expected.max(mean.value).min(0.5);
        let noise = (clustering * share * (1.0 - share) / mean.rows).sqrt();
        let difference = mean.value - expected;
        if difference.abs() > SIGNIFICANT * noise {
            *(if difference > 0.0 {
                &mut gained
            } else {
                &mut lost
            }) += difference.abs();
        }
    }
    Some(f64::max(gained, lost).min(1.0))
}

/// A broken dependency is put down to one of its columns if that has drifted on its own too.
fn joint_drift(
    model: &Model,
    control: &[u16],
    rows: &[ObservedRow],
    columns: &mut [Option<f64>],
) -> f64 {
    let mut groups = FxHashMap::<usize, Vec<u8>>::default();
    for column in model
        .dependencies
        .as_flattened()
        .iter()
        .map(|&column| usize::from(column))
    {
        let group = |&row: &u16| {
            group(
                &model.columns[column],
                model.sample.code(row.into(), column),
            )
        };
        groups
            .entry(column)
            .or_insert_with(|| control.iter().map(group).collect());
    }
    let (mut pairs, mut joint) = (Pairs::new(), 0.0_f64);
    for &dependency in &*model.dependencies {
        pairs.count(dependency, |column| &groups[&column]);
        let (real, shuffled) = pairs.real_and_shuffled();
        let today = Mean::of(rows, |row| {
            let [own, first, second] =
                dependency
                    .map(usize::from)
                    .map(|column| match row.columns[column] {
                        Observed::Code(code) => Some(group(&model.columns[column], code.into())),
                        _ => None,
                    });
            Some(
                pairs
                    .score([own?, combined(dependency, first?, second?)], 0.0)
                    .into(),
            )
        });
        let Some(today) = today.filter(|_| real - shuffled > MIN_STRENGTH) else {
            continue;
        };
        // A score lies between 0 and 1, and few vary by more than a quarter.
        let noise =
            (today.variance + 0.0625 / control.len() as f64 + 0.25 / today.rows.powi(2)).sqrt();
        if real - today.value < SIGNIFICANT * noise {
            continue;
        }
        let broken = ((real - today.value) / (real - shuffled)).min(1.0);
        let drift_of = |column: &u16| columns[usize::from(*column)].unwrap_or(0.0);
        match dependency
            .iter()
            .filter(|c| drift_of(c) > 0.0)
            .max_by(|a, b| drift_of(a).total_cmp(&drift_of(b)))
        {
            Some(culprit) => columns[usize::from(*culprit)] = Some(drift_of(culprit).max(broken)),
            None => joint = joint.max(broken),
        }
    }
    joint
}
