//! A column's codes and its exact one-dimensional distribution.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::Range;

use super::values::Values;
use crate::arrays::{Arrays, PART_BYTES};
use crate::error::{FormatError, ensure};

/// Whether values that sort close together behave alike.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Categorical,
    Continuous,
}

/// Code 0 is NULL, and the others follow the column's order. A complete dictionary has a code for
/// each value. An incomplete one stores common values and quantiles, which take the even codes;
/// the odd codes are the intervals around them.
#[derive(Debug, Clone, Default)]
pub struct Dictionary<'a> {
    pub(super) kind: Kind,
    pub(super) complete: bool,
    /// Values that compare equal also had the same bytes, unlike 1.0 and 1.00.
    pub(super) one_spelling: bool,
    pub(crate) distinct: f64,
    pub(super) values: Values<'a>,
    /// Running totals: entry `c` is the rows of all codes below `c`, and the last is all rows.
    pub(super) rows_before: Cow<'a, [u64]>,
    pub(super) interval_distinct: Cow<'a, [f32]>,
    /// The first code of each bin, then the end. Empty if each code is a bin.
    pub(super) bin_starts: Cow<'a, [u16]>,
}

impl<'a> Dictionary<'a> {
    pub(crate) fn without_arrays(kind: Kind, complete: bool, one_spelling: bool) -> Self {
        Self {
            kind,
            complete,
            one_spelling,
            ..Self::default()
        }
    }

    pub(crate) fn has_one_spelling(&self) -> bool {
        self.one_spelling
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether every value of the column is stored, or equal to one that is.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// Whether every value of the column is stored byte for byte, so that any function of the
    /// column can be evaluated on the stored values alone.
    pub fn is_verbatim(&self) -> bool {
        self.complete && self.one_spelling
    }

    /// The stored values, in order.
    pub fn values(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.values.len()).map(|index| self.values.get(index))
    }

    /// The stored values, one after another.
    pub fn value_bytes(&self) -> &[u8] {
        &self.values.bytes
    }

    pub fn codes(&self) -> usize {
        self.rows_before.len() - 1
    }

    pub fn rows(&self) -> u64 {
        self.rows_before[self.codes()]
    }

    pub fn null_rows(&self) -> u64 {
        self.rows_in(0..1)
    }

    /// The table's distinct values other than NULL. It is exact if the dictionary is complete and
    /// the whole table was read.
    pub fn distinct(&self) -> f64 {
        self.distinct
    }

    /// The values that a code stands for. NULL is one.
    pub fn distinct_in(&self, code: usize) -> f64 {
        match self.rows_in(code..code + 1) {
            0 => 0.0,
            _ if self.is_interval(code) => self.interval_distinct[code / 2].into(),
            _ => 1.0,
        }
    }

    pub fn is_interval(&self, code: usize) -> bool {
        !self.complete && code % 2 == 1
    }

    /// The stored value at a position in [`Dictionary::values`].
    pub fn value(&self, index: usize) -> &[u8] {
        self.values.get(index)
    }

    pub(crate) fn count_distinct(&self) -> f64 {
        let in_intervals = (self.interval_distinct.iter().enumerate())
            .filter(|(index, _)| self.rows_in(2 * index + 1..2 * index + 2) > 0)
            .map(|(_, &distinct)| f64::from(distinct));
        self.values.len() as f64 + in_intervals.sum::<f64>()
    }

    pub fn rows_in(&self, codes: Range<usize>) -> u64 {
        self.rows_before[codes.end] - self.rows_before[codes.start]
    }

    /// The code of the stored value at `index`.
    pub fn code_of(&self, index: usize) -> usize {
        (index + 1) << usize::from(!self.complete)
    }

    /// The position of the code's value, or of the one before its interval. `None` if there is none.
    pub fn position_of(&self, code: usize) -> Option<usize> {
        (code >> usize::from(!self.complete)).checked_sub(1)
    }

    /// The value of a code other than NULL's, or for an interval the stored one next to it. `None` if no
    /// value is stored.
    pub fn value_for(&self, code: usize) -> Option<&[u8]> {
        (self.values.len() > 0).then(|| self.value(self.position_of(code).unwrap_or(0)))
    }

    /// Maps each code of `older` to the first code here whose values are not all smaller.
    pub(crate) fn translate_codes(
        &self,
        older: &Dictionary,
        order: impl Fn(&[u8], &[u8]) -> Ordering,
    ) -> Vec<u16> {
        let mut codes = vec![0];
        let mut after_previous = 1;
        for value in older.values() {
            let (first, after) = match self.values.search(|stored| order(stored, value)) {
                Ok(index) => (self.code_of(index), self.code_of(index) + 1),
                Err(index) if self.complete => (index + 1, index + 1),
                Err(index) => (2 * index + 1, 2 * index + 1),
            };
            if !older.complete {
                codes.push(after_previous as u16);
            }
            codes.push(first as u16);
            after_previous = after;
        }
        if !older.complete {
            codes.push(after_previous as u16);
        }
        codes
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&*self.values.bytes)
            + size_of_val(&*self.values.ends)
            + size_of_val(&*self.rows_before)
            + size_of_val(&*self.interval_distinct)
            + size_of_val(&*self.bin_starts)
            + PART_BYTES
    }

    pub(crate) fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        arrays.visit(&mut self.values.bytes)?;
        arrays.visit(&mut self.values.ends)?;
        arrays.visit(&mut self.rows_before)?;
        arrays.visit(&mut self.interval_distinct)?;
        arrays.visit(&mut self.bin_starts)
    }

    pub(crate) fn validate(&self) -> Result<(), FormatError> {
        let Values { bytes, ends } = &self.values;
        let stored_bytes = ends.last().map_or(0, |&end| end as usize);
        ensure(ends.is_sorted() && stored_bytes == bytes.len(), "value")?;
        let intervals = if self.complete { 0 } else { ends.len() + 1 };
        let codes = 1 + ends.len() + intervals;
        ensure(
            codes <= usize::from(u16::MAX)
                && self.rows_before.len() == codes + 1
                && (0.0..1e30).contains(&self.distinct)
                && self.rows_before[0] == 0
                && self.rows_before.is_sorted()
                && self.interval_distinct.len() == intervals
                && (self.interval_distinct.iter()).all(|d| d.is_finite() && *d >= 1.0),
            "distribution",
        )?;
        let bins = &self.bin_starts;
        ensure(
            bins.is_empty()
                || (bins[0] == 0
                    && bins.is_sorted_by(|a, b| a < b)
                    && usize::from(bins[bins.len() - 1]) == codes),
            "bin",
        )
    }
}
