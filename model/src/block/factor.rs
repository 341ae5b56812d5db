//! One factor matrix: a sparse row for each bin, and dense running sums at checkpoints.
//!
//! A range of bins is then the difference of two checkpoints, corrected by a few sparse rows.
//! A row with many entries is stored only as the difference of the checkpoints around it.

use std::borrow::Cow;
use std::ops::Range;

use crate::error::{FormatError, ensure};
use crate::fit::Entry;
use crate::format::{Arrays, PART_BYTES};

const MAX_ENTRY_ROWS: u32 = u16::MAX as u32;

/// At most the entries that a component of `rows` needs beyond one a bin.
pub(crate) fn spilled_entries(rows: u64) -> usize {
    (rows / u64::from(MAX_ENTRY_ROWS)) as usize
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Factor<'a> {
    row_starts: Cow<'a, [u32]>,
    /// A component and its rows. Large counts take several entries.
    entries: Cow<'a, [[u16; 2]]>,
    /// The bins before which a checkpoint stands. The first is all zeros and the last is the
    /// totals, so neither is stored.
    checkpoint_bins: Cow<'a, [u16]>,
    checkpoints: Cow<'a, [u32]>,
}

impl Factor<'static> {
    /// Sets checkpoints `spacing * rank` entries apart.
    pub fn new(by_component: &[Entry], bins: usize, rank: usize, spacing: usize) -> Self {
        let mut by_bin = by_component.to_vec();
        by_bin.sort_by_key(|entry| entry.bin);
        let first = by_bin.first().map_or(0, |entry| entry.bin);
        let end = by_bin.last().map_or(0, |entry| entry.bin + 1);

        let (mut row_starts, mut entries) = (Vec::new(), Vec::new());
        let (mut checkpoint_bins, mut checkpoints) = (vec![first], Vec::new());
        let mut sums = vec![0; rank];
        let mut pending = 0;
        for row in by_bin.chunk_by(|a, b| a.bin == b.bin) {
            let bin = row[0].bin;
            let dense = row.len().saturating_mul(3) >= rank.saturating_mul(spacing);
            let due = dense || pending >= rank.saturating_mul(spacing);
            if due && checkpoint_bins.last() != Some(&bin) {
                checkpoint_bins.push(bin);
                checkpoints.extend_from_slice(&sums);
                pending = 0;
            }
            row_starts.resize(usize::from(bin) + 1, entries.len() as u32);
            for &Entry {
                component,
                mut rows,
                ..
            } in row
            {
                sums[usize::from(component)] += rows;
                while !dense && rows > 0 {
                    entries.push([component, rows.min(MAX_ENTRY_ROWS) as u16]);
                    rows -= rows.min(MAX_ENTRY_ROWS);
                }
            }
            pending = if dense { 0 } else { pending + row.len() };
            if dense && bin + 1 < end {
                checkpoint_bins.push(bin + 1);
                checkpoints.extend_from_slice(&sums);
            }
        }
        row_starts.resize(bins + 1, entries.len() as u32);
        checkpoint_bins.push(end);
        Self {
            row_starts: row_starts.into(),
            entries: entries.into(),
            checkpoint_bins: checkpoint_bins.into(),
            checkpoints: checkpoints.into(),
        }
    }
}

/// Where a factor's rows are summed up.
pub(crate) trait RowSink<'a> {
    /// Adds `upper - lower`, where an empty `lower` stands for zeros.
    fn add_dense(&mut self, upper: &'a [u32], lower: &'a [u32]);
    fn add_sparse(&mut self, entries: &[[u16; 2]], negated: bool);
}

/// Plain sums for each component, of one bin at a time.
impl RowSink<'_> for Vec<u32> {
    fn add_dense(&mut self, upper: &[u32], lower: &[u32]) {
        for (component, (sum, upper)) in self.iter_mut().zip(upper).enumerate() {
            *sum = sum.wrapping_add(upper.wrapping_sub(*lower.get(component).unwrap_or(&0)));
        }
    }

    fn add_sparse(&mut self, entries: &[[u16; 2]], _negated: bool) {
        for &[component, rows] in entries {
            let sum = &mut self[usize::from(component)];
            *sum = sum.wrapping_add(rows.into());
        }
    }
}

impl<'a> Factor<'a> {
    /// Adds the rows of `bins` to `sums`. For a single bin, nothing is negated.
    #[inline(always)]
    pub fn sum_rows<'s>(
        &'s self,
        bins: Range<usize>,
        totals: &'s [u32],
        sums: &mut impl RowSink<'s>,
    ) {
        let at = |checkpoint: usize| usize::from(self.checkpoint_bins[checkpoint]);
        let last = self.checkpoint_bins.len() - 1;
        let (start, end) = (bins.start.max(at(0)), bins.end.min(at(last)));
        if start >= end {
            return;
        }
        let span_of = |bin| {
            self.checkpoint_bins
                .partition_point(|&c| usize::from(c) <= bin)
                - 1
        };
        let (low_span, high_span) = (span_of(start), span_of(end - 1));
        let fills_span = start == at(low_span) && end == at(low_span + 1);
        if low_span == high_span && !fills_span {
            return sums.add_sparse(self.rows(start..end), false);
        }
        let nearest = |bin: usize, span: usize| {
            let (before, after) = (self.rows(at(span)..bin), self.rows(bin..at(span + 1)));
            match bin == at(span + 1) || after.len() < before.len() {
                true => (span + 1, after, true),
                false => (span, before, false),
            }
        };
        let (low, low_rows, low_is_past) = nearest(start, low_span);
        let (high, high_rows, high_is_past) = nearest(end, high_span);
        let checkpoint = |index: usize| match index == last {
            true => totals,
            false => &self.checkpoints[(index - 1) * totals.len()..][..totals.len()],
        };
        if high > low {
            sums.add_dense(
                checkpoint(high),
                if low > 0 { checkpoint(low) } else { &[] },
            );
        }
        sums.add_sparse(low_rows, !low_is_past);
        sums.add_sparse(high_rows, high_is_past);
    }

    #[inline(always)]
    fn rows(&self, bins: Range<usize>) -> &[[u16; 2]] {
        &self.entries[self.row_starts[bins.start] as usize..self.row_starts[bins.end] as usize]
    }

    pub fn size_bytes(&self) -> usize {
        PART_BYTES
            + size_of_val(&*self.row_starts)
            + size_of_val(&*self.entries)
            + size_of_val(&*self.checkpoint_bins)
            + size_of_val(&*self.checkpoints)
    }

    pub fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        arrays.visit(&mut self.row_starts)?;
        arrays.visit(&mut self.entries)?;
        arrays.visit(&mut self.checkpoint_bins)?;
        arrays.visit(&mut self.checkpoints)
    }

    pub fn validate(&self, bins: usize, totals: &[u32]) -> Result<(), FormatError> {
        let rank = totals.len();
        let checkpoints = &self.checkpoint_bins;
        ensure(
            self.row_starts.len() == bins + 1
                && self.row_starts.is_sorted()
                && self.row_starts[bins] as usize == self.entries.len()
                && self
                    .entries
                    .iter()
                    .all(|entry| usize::from(entry[0]) < rank)
                && checkpoints.len() >= 2
                && checkpoints.is_sorted_by(|a, b| a < b)
                && usize::from(checkpoints[checkpoints.len() - 1]) <= bins
                && self.checkpoints.len() == (checkpoints.len() - 2) * rank,
            "factor",
        )?;
        // Sparse rows and checkpoints must agree, or a range could come out negative.
        let mut sums = vec![0_u64; rank];
        let mut stored = self.checkpoints.chunks_exact(rank);
        for span in checkpoints.windows(2) {
            let entries = self.rows(span[0].into()..span[1].into());
            for &[component, rows] in entries {
                sums[usize::from(component)] += u64::from(rows);
            }
            let (after, is_last) = stored.next().map_or((totals, true), |after| (after, false));
            let is_dense = entries.is_empty() && span[1] - span[0] == 1;
            for (sum, &after) in sums.iter_mut().zip(after) {
                // The components that pad the last tile have a total of one and no rows.
                let may_jump = is_dense || (is_last && after == 1);
                ensure(
                    *sum == after.into() || (may_jump && *sum < after.into()),
                    "checkpoint",
                )?;
                *sum = after.into();
            }
        }
        Ok(())
    }
}
