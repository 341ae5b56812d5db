//! Answers from a model that lists its rows, by counting them.

use super::fusion::Fusion;
use super::precision::Precision;
use super::weights::Weights;
use crate::columns::ValueSet;
use crate::model::Model;

/// Adds to `shares` the weighted spread of a conjunction's rows over the bins of `column`.
/// `by_code` is working memory.
pub(super) fn add_spread(
    fusion: &mut Fusion,
    model: &Model,
    conjunction: &[(usize, ValueSet)],
    (weights, column): (&[Weights], usize),
    by_code: &mut Vec<f64>,
    shares: &mut [f64],
) -> Precision {
    let Fusion {
        query, matching, ..
    } = fusion;
    query.prepare(&model.columns, conjunction);
    let (dictionary, sample) = (&model.columns[column], &model.sample);
    let (rows, uncounted) = matching.listed(model, query);
    by_code.clear();
    by_code.resize(dictionary.codes(), 0.0);
    for row in rows.iter().map(|&row| usize::from(row)) {
        let weight = |Weights { column, of_bin }: &Weights| {
            f64::from(of_bin[model.columns[*column].bin_of(sample.code(row, *column))])
        };
        by_code[sample.code(row, column)] += weights.iter().map(weight).product::<f64>();
    }
    let of_row = uncounted * query.chance / model.rows as f64;
    for (bin, share) in shares.iter_mut().enumerate() {
        *share += of_row * by_code[dictionary.codes_in_bin(bin)].iter().sum::<f64>();
    }
    if uncounted < 1.0 {
        Precision::Independent
    } else {
        Precision::Counted
    }
}
