//! A block's columns, as the solvers see them.

use crate::columns::Dictionary;
use crate::tensor::{Cells, Field};

/// One mode of a block's tensor.
pub(crate) struct Axis<'a> {
    pub field: Field,
    pub dictionary: &'a Dictionary<'a>,
    pub(super) bin_of: Vec<u16>,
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
