//! A trained model: a dictionary for each column, and the blocks.

use crate::arrays::Arrays;
use crate::block::Block;
use crate::columns::Dictionary;
use crate::error::{FormatError, ensure};

/// A table's joint distribution. It owns its arrays after training, and borrows them once opened.
#[derive(Debug, Clone, Default)]
pub struct Model<'a> {
    pub(crate) rows: u64,
    pub(crate) sample_rows: Option<u64>,
    /// The mean error on the training workload. A warm start must come close to it to be accepted.
    pub(crate) workload_error: f64,
    pub(crate) columns: Vec<Dictionary<'a>>,
    pub(crate) blocks: Vec<Block<'a>>,
}

impl<'a> Model<'a> {
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The number of rows that the blocks were fitted to, or `None` if that was the whole table.
    pub fn sample_rows(&self) -> Option<u64> {
        self.sample_rows
    }

    pub fn columns(&self) -> &[Dictionary<'a>] {
        &self.columns
    }

    /// In the order of preference. A column in no block is independent of the others.
    pub fn blocks(&self) -> &[Block<'a>] {
        &self.blocks
    }

    pub(crate) fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        self.columns.iter_mut().try_for_each(|c| c.arrays(arrays))?;
        self.blocks.iter_mut().try_for_each(|b| b.arrays(arrays))
    }

    /// Checks all that estimation relies on, so that it can neither panic nor give a NaN.
    pub(crate) fn validate(&self) -> Result<(), FormatError> {
        for column in &self.columns {
            column.validate()?;
            ensure(column.rows() == self.rows, "row count")?;
        }
        (self.blocks.iter()).try_for_each(|block| block.validate(&self.columns))
    }
}
