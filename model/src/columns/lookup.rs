//! Searches a dictionary: for one constant, or for the values that pass a test.

use std::cmp::Ordering;
use std::ops::Range;

use super::dictionary::Dictionary;
use super::value_set::{ValueRange, ValueSet};

/// Where a constant falls among a column's values.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lookup<'a> {
    /// It is a stored value.
    Stored(ValueRange),
    /// No row holds it.
    Absent(ValueRange),
    /// It lies in an interval, between two stored values. [`ValueRange::inside`] places it there.
    Interval {
        code: u32,
        below: Option<&'a [u8]>,
        above: Option<&'a [u8]>,
    },
}

impl Lookup<'_> {
    /// The code of the rows that may hold the constant, if any.
    pub fn code(self) -> Option<usize> {
        match self {
            Self::Stored(range) => Some(range.first_code()),
            Self::Absent(_) => None,
            Self::Interval { code, .. } => Some(code as usize),
        }
    }

    /// The constant's values, taking it to lie at `position` if it is in an interval.
    pub fn range(self, position: f64) -> ValueRange {
        match self {
            Self::Stored(range) | Self::Absent(range) => range,
            Self::Interval { code, .. } => ValueRange::inside(code, position),
        }
    }
}

impl Dictionary<'_> {
    /// Finds a constant, given how each stored value compares with it.
    pub fn locate(&self, probe: impl FnMut(&[u8]) -> Ordering) -> Lookup<'_> {
        let index = match self.values.search(probe) {
            Ok(index) => return Lookup::Stored(ValueRange::of_code(self.code_of(index))),
            Err(index) => index,
        };
        let code = 2 * index + 1;
        if self.complete || self.rows_in(code..code + 1) == 0 {
            return Lookup::Absent(ValueRange::before_code(
                self.code_of(index).min(self.codes()),
            ));
        }
        Lookup::Interval {
            code: code as u32,
            below: index.checked_sub(1).map(|below| self.values.get(below)),
            above: (index < self.values.len()).then(|| self.values.get(index)),
        }
    }

    /// The code of the row that lies `share` of the way through those that are not NULL. There must be some.
    pub fn code_at(&self, share: f64) -> usize {
        let row = self.null_rows() + (share * (self.rows() - self.null_rows()) as f64) as u64;
        (self.rows_before.partition_point(|&before| before <= row) - 1).clamp(1, self.codes() - 1)
    }

    /// The position of the stored value at or before [`Dictionary::code_at`]. There must be one.
    pub fn value_near(&self, share: f64) -> usize {
        (self.code_at(share) >> usize::from(!self.complete)).saturating_sub(1)
    }

    /// The stored values that pass `test`.
    pub fn matching(&self, mut test: impl FnMut(&[u8]) -> bool) -> ValueSet {
        // Adjacent values often all pass, and joining codes here is cheaper than sorting and
        // merging a range for each.
        let mut runs = smallvec::SmallVec::<[Range<usize>; 4]>::new();
        for index in (0..self.values.len()).filter(|&index| test(self.values.get(index))) {
            let code = self.code_of(index);
            match runs.last_mut() {
                Some(run) if run.end == code => run.end += 1,
                _ => runs.push(code..code + 1),
            }
        }
        ValueSet::of_ranges(runs.into_iter().map(ValueRange::of_codes))
    }
}
