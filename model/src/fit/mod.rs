//! Tensor decomposition: two solvers that give the same non-negative, L1-normalised CP form.

pub(crate) mod als;
mod search;
pub(crate) mod split;
pub(crate) mod tree;

use crate::columns::Dictionary;
use crate::tensor::{Cells, Field, count};

/// One mode of a block's tensor.
pub(crate) struct Axis<'a> {
    pub field: Field,
    pub dictionary: &'a Dictionary<'a>,
    bin_of: Vec<u16>,
}

impl<'a> Axis<'a> {
    pub fn all(cells: &Cells, dictionaries: &'a [Dictionary<'a>]) -> Vec<Self> {
        let axis = |&field: &Field| {
            let dictionary = &dictionaries[field.column];
            let bins = (0..dictionary.codes()).map(|code| dictionary.bin_of(code) as u16);
            Self {
                field,
                dictionary,
                bin_of: bins.collect(),
            }
        };
        cells.fields.iter().map(axis).collect()
    }

    #[inline]
    pub fn bin(&self, cell: &[u64]) -> usize {
        self.bin_of[self.field.code(cell)].into()
    }
}

/// One non-zero of a factor matrix: `rows` of the component's total fall in `bin`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub bin: u16,
    pub component: u16,
    pub rows: u32,
}

/// A CP decomposition. In every factor a component's entries sum to its total, so dividing by
/// the total is the paper's L1 normalisation, and integer counts keep an exact fit exact.
pub(crate) struct Decomposition {
    pub weights: Vec<f64>,
    pub totals: Vec<u32>,
    /// For each axis, in the order of their components.
    pub factors: Vec<Vec<Entry>>,
    /// The total variation distance from the tensor.
    pub error: f64,
}

/// Sums rows by code or bin, at a cost that follows the keys met and not their domain.
pub(crate) struct Histogram {
    rows: Vec<u32>,
    keys: Vec<u16>,
}

impl Histogram {
    pub fn new(axes: &[Axis]) -> Self {
        let codes = axes.iter().map(|axis| axis.bin_of.len()).max();
        Self {
            rows: vec![0; codes.unwrap_or(0)],
            keys: Vec::new(),
        }
    }

    /// Starts over, with the rows of `cells` under their `key`.
    pub fn fill<'c>(
        &mut self,
        cells: impl Iterator<Item = &'c [u64]>,
        key: impl Fn(&[u64]) -> usize,
    ) {
        for key in self.keys.drain(..) {
            self.rows[usize::from(key)] = 0;
        }
        for cell in cells {
            let key = key(cell);
            if self.rows[key] == 0 {
                self.keys.push(key as u16);
            }
            self.rows[key] += count(cell) as u32;
        }
    }
}
