//! A uniform sample of the table's rows, as codes, in random order.
//!
//! It answers what the blocks cannot: how many combinations there are, how a side column goes with
//! the others, and whether today's rows still look like the trained ones.

use std::borrow::Cow;

use crate::arrays::Arrays;
use crate::columns::Dictionary;
use crate::error::{FormatError, ensure};

/// Rows are numbered in 16 bits.
pub(crate) const MAX_SAMPLED_ROWS: usize = 1 << 15;
/// An upper bound on the metadata and padding of one column.
pub(crate) const SAMPLED_COLUMN_BYTES: usize = 32;

#[derive(Debug, Clone, Default)]
pub struct Sample<'a> {
    /// One for each of the model's columns, or none at all.
    pub(crate) columns: Vec<SampledColumn<'a>>,
}

/// Its codes are in one of `narrow` and `wide`.
#[derive(Debug, Clone, Default)]
pub(crate) struct SampledColumn<'a> {
    pub narrow: Cow<'a, [u8]>,
    pub wide: Cow<'a, [u16]>,
    /// If the dictionary has intervals, a hash that tells the values in one of them apart.
    pub tags: Cow<'a, [u16]>,
}

impl SampledColumn<'_> {
    pub fn is_narrow(is_complete: bool, codes: usize) -> bool {
        is_complete && codes <= 1 << 8
    }

    #[inline]
    pub fn code(&self, row: usize) -> usize {
        self.narrow
            .get(row)
            .map_or_else(|| self.wide[row].into(), |&code| code.into())
    }

    fn len(&self) -> usize {
        self.narrow.len() + self.wide.len()
    }
}

impl<'a> Sample<'a> {
    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, SampledColumn::len)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn code(&self, row: usize, column: usize) -> usize {
        self.columns[column].code(row)
    }

    /// A hash of the row's value, which tells those of one interval apart. 0 if there are no intervals.
    pub fn tag(&self, row: usize, column: usize) -> u16 {
        self.columns[column].tags.get(row).copied().unwrap_or(0)
    }

    pub(crate) fn size_bytes(&self) -> usize {
        let bytes = |c: &SampledColumn| {
            SAMPLED_COLUMN_BYTES + c.narrow.len() + 2 * (c.wide.len() + c.tags.len())
        };
        self.columns.iter().map(bytes).sum()
    }

    pub(crate) fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        self.columns.iter_mut().try_for_each(|column| {
            arrays.visit(&mut column.narrow)?;
            arrays.visit(&mut column.wide)?;
            arrays.visit(&mut column.tags)
        })
    }

    pub(crate) fn validate(&self, dictionaries: &[Dictionary]) -> Result<(), FormatError> {
        let rows = self.len();
        let is_sound = |(column, dictionary): (&SampledColumn, &Dictionary)| {
            let is_narrow = SampledColumn::is_narrow(dictionary.is_complete(), dictionary.codes());
            column.len() == rows
                && column.narrow.len() == if is_narrow { rows } else { 0 }
                && column.tags.len() == if dictionary.is_complete() { 0 } else { rows }
                && (0..rows).all(|row| column.code(row) < dictionary.codes())
        };
        ensure(
            rows <= MAX_SAMPLED_ROWS && self.columns.iter().zip(dictionaries).all(is_sound),
            "sample",
        )
    }
}
