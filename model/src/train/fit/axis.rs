//! A block's columns, as the solvers see them.

use crate::columns::Dictionary;
use crate::tensor::{Cells, Field};

/// One mode of a block's tensor.
pub(crate) struct Axis<'a> {
    pub field: Field,
    pub dictionary: &'a Dictionary<'a>,
    pub(super) bin_of: Vec<u16>,
    /// For a column of key classes, how many times fewer rows each bin has than the mean. Otherwise empty.
    pub(super) rarity: Vec<f32>,
}

impl<'a> Axis<'a> {
    pub fn all(
        cells: &Cells,
        dictionaries: &'a [Dictionary<'a>],
        key_classes: &[usize],
    ) -> Vec<Self> {
        let axis = |&field: &Field| {
            let dictionary = &dictionaries[field.column];
            let bins = (0..dictionary.codes()).map(|code| dictionary.bin_of(code) as u16);
            let mean = dictionary.rows() as f32 / dictionary.bins() as f32;
            let rarity = |bin| mean / dictionary.rows_in_bin(bin).max(1) as f32;
            let class_bins = if key_classes.contains(&field.column) {
                dictionary.bins()
            } else {
                0
            };
            Self {
                field,
                dictionary,
                bin_of: bins.collect(),
                rarity: (0..class_bins).map(rarity).collect(),
            }
        };
        cells.fields.iter().map(axis).collect()
    }

    #[inline]
    pub fn bin(&self, cell: &[u64]) -> usize {
        self.bin_of[self.field.code(cell)].into()
    }
}

/// How much a cell counts in choosing splits. A rare class holds heavy keys, and a join multiplies
/// whatever is wrongly put there.
#[inline]
pub(super) fn importance(axes: &[Axis], cell: &[u64]) -> f32 {
    let of_keys = axes.iter().filter(|axis| !axis.rarity.is_empty());
    of_keys
        .map(|axis| axis.rarity[axis.bin(cell)])
        .fold(1.0, f32::max)
}

pub(super) fn total_importance<'c>(
    axes: &[Axis],
    cells: impl ExactSizeIterator<Item = &'c [u64]>,
) -> f32 {
    match axes.iter().all(|axis| axis.rarity.is_empty()) {
        true => cells.len() as f32,
        false => cells
            .map(|cell| f64::from(importance(axes, cell)))
            .sum::<f64>() as f32,
    }
}
