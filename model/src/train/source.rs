//! What training reads.

use std::cmp::Ordering;

use crate::columns::{Drawn, Kind};
use crate::error::Result;

pub trait Row {
    /// A column's value as bytes, or `None` for NULL.
    fn value(&self, column: usize) -> Option<&[u8]>;

    /// Whether a value is longer than [`crate::MAX_VALUE_BYTES`], for a source that can tell
    /// without the cost of reading it.
    fn is_too_long(&self, _column: usize) -> bool {
        false
    }

    /// The row's items in one of the source's tallies, each once.
    fn items(&self, _tally: usize) -> &[u64] {
        &[]
    }

    /// The same number for rows that were drawn together.
    fn page(&self) -> u32 {
        0
    }
}

/// The rows to learn. It is only ever used on the calling thread.
pub trait Source {
    type Row<'r>: Row;

    fn kinds(&self) -> Vec<Kind>;

    /// A total order on a column's values.
    fn compare(&self, column: usize, a: &[u8], b: &[u8]) -> Ordering;

    /// A number that never falls as values rise, and is the same for equal values. Most
    /// comparisons then need no call of [`Source::compare`].
    fn sort_key(&self, _column: usize, _value: &[u8]) -> Option<u64> {
        None
    }

    /// A tally counts the rows that hold each item, where a row may hold many.
    fn tallies(&self) -> usize {
        0
    }

    /// Set if the scans give only a sample of the table.
    fn drawn(&self) -> Option<Drawn> {
        None
    }

    /// Visits every row, and stops at the first error. Each scan should give the same rows.
    fn scan(&self, visit: impl FnMut(&Self::Row<'_>) -> Result<()>) -> Result<()>;
}
