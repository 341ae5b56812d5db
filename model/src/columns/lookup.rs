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
