//! Weights on the bins of columns: what a join passes from one table to the next.

use std::ops::Range;

use crate::columns::Dictionary;

/// A finite, non-negative weight for each bin of `column`, NULL's bin 0 included. A row weighs the
/// product of its bins' weights, which must lie within the range of `f64`.
#[derive(Debug, Clone, Copy)]
pub struct Weights<'a> {
    pub column: usize,
    pub of_bin: &'a [f32],
}

/// The caller's weights, with those on the same column multiplied together.
#[derive(Default)]
pub(super) struct BinWeights {
    /// Each column, and its positions in `values`.
    columns: Vec<(usize, Range<usize>)>,
    values: Vec<f64>,
}

impl BinWeights {
    pub fn prepare(&mut self, dictionaries: &[Dictionary], weights: &[Weights]) {
        self.columns.clear();
        self.values.clear();
        for &Weights { column, of_bin } in weights {
            let bins = dictionaries[column].bins();
            assert_eq!(
                of_bin.len(),
                bins,
                "column {column} needs a weight for each bin"
            );
            let of_bin = of_bin.iter().map(|&weight| f64::from(weight));
            match self.position(column) {
                Some(known) => {
                    let values = self.values[self.columns[known].1.clone()].iter_mut();
                    (values.zip(of_bin)).for_each(|(value, weight)| *value *= weight);
                }
                None => {
                    let start = self.values.len();
                    self.values.extend(of_bin);
                    self.columns.push((column, start..start + bins));
                }
            }
        }
    }

    pub fn len(&self) -> usize {
        self.columns.len()
    }

    pub fn position(&self, column: usize) -> Option<usize> {
        self.columns.iter().position(|(own, _)| *own == column)
    }

    #[inline]
    pub fn column(&self, position: usize) -> usize {
        self.columns[position].0
    }

    #[inline]
    pub fn of_bin(&self, position: usize) -> &[f64] {
        &self.values[self.columns[position].1.clone()]
    }
}
