//! Bins: the runs of codes that make up a column's axis in a tensor.

use std::ops::Range;

use super::dictionary::{Dictionary, Kind};
use super::value_set::{Segment, ValueRange};
use crate::options::MAX_BINS;

/// The bins of a categorical column that has too many values for one bin each.
const TAIL_BINS: usize = 1024;

impl Dictionary<'_> {
    /// Cuts a continuous column into at most `intervals` bins, with NULL in one more.
    ///
    /// Each bin gets an equal sum of `sqrt(rows)` over its codes. That keeps rare values, whose
    /// relative errors are the largest, out of the bins of common ones.
    pub(crate) fn choose_bins(&mut self, intervals: usize) {
        let codes = self.codes();
        let (limit, target) = match self.kind {
            Kind::Continuous => (intervals, intervals),
            Kind::Categorical if self.complete => (MAX_BINS, TAIL_BINS),
            Kind::Categorical => (TAIL_BINS / 4, TAIL_BINS / 4),
        };
        if codes - 1 <= limit {
            self.bin_starts = Vec::new().into();
            return;
        }
        let mass = |code: usize| (self.rows_in(code..code + 1) as f64).sqrt();
        let mut left: f64 = (1..codes).map(mass).sum();
        let mut starts = vec![0, 1];
        let mut filled = 0.0;
        for code in 1..codes {
            let bins_left = target + 2 - starts.len();
            let share = left / bins_left as f64;
            if filled > 0.0 && filled + mass(code) / 2.0 > share && bins_left > 1 {
                starts.push(code as u16);
                left -= std::mem::take(&mut filled);
            }
            filled += mass(code);
        }
        starts.push(codes as u16);
        self.bin_starts = starts.into();
    }

    /// Bin 0 is NULL, and the others follow the column's order.
    pub fn bins(&self) -> usize {
        self.bin_starts.len().checked_sub(1).unwrap_or(self.codes())
    }

    pub fn rows_in_bin(&self, bin: usize) -> u64 {
        self.rows_in(self.codes_in_bin(bin))
    }

    pub fn distinct_in_bin(&self, bin: usize) -> f64 {
        self.codes_in_bin(bin)
            .map(|code| self.distinct_in(code))
            .sum()
    }

    pub fn values_in_bin(&self, bin: usize) -> ValueRange {
        ValueRange::of_codes(self.codes_in_bin(bin))
    }

    /// The bin in which `values` starts, or [`Dictionary::bins`] if it starts after the last.
    pub fn first_bin(&self, values: ValueRange) -> usize {
        self.bin_of(values.first_code().min(self.codes()))
    }

    /// Whether some bin holds several codes.
    pub fn is_binned(&self) -> bool {
        !self.bin_starts.is_empty()
    }

    pub fn bin_of(&self, code: usize) -> usize {
        match self.is_binned() {
            true => self.bin_starts.partition_point(|&s| usize::from(s) <= code) - 1,
            false => code,
        }
    }

    pub fn codes_in_bin(&self, bin: usize) -> Range<usize> {
        match self.is_binned() {
            true => self.bin_starts[bin].into()..self.bin_starts[bin + 1].into(),
            false => bin..bin + 1,
        }
    }

    /// Appends to `bins` the share of each bin that the sorted `codes` select. These are the
    /// paper's coefficients ξ, but from the column's own distribution rather than a uniform one.
    pub(crate) fn cover_bins(&self, codes: &[Segment], bins: &mut Vec<Segment>) {
        if !self.is_binned() {
            bins.extend_from_slice(codes);
            return;
        }
        let first = bins.len();
        for segment in codes {
            let range = segment.range();
            let (low, high) = (self.bin_of(range.start), self.bin_of(range.end - 1));
            let part = |bin: usize| {
                let all = self.codes_in_bin(bin);
                let rows = self.rows_in(all.start.max(range.start)..all.end.min(range.end));
                let share = segment.share * rows as f64 / self.rows_in(all).max(1) as f64;
                Segment::new(bin..bin + 1, share)
            };
            part(low).append_to(bins, first);
            if high > low {
                Segment::new(low + 1..high, 1.0).append_to(bins, first);
                part(high).append_to(bins, first);
            }
        }
    }
}
