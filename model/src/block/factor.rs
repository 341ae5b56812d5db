//! One factor matrix: a sparse row for each bin, and dense running sums at checkpoints.
//!
//! A range of bins is then the difference of two checkpoints, corrected by a few sparse rows.
//! A row with many entries is stored only as the difference of the checkpoints around it.

use std::borrow::Cow;
use std::ops::Range;

use crate::arrays::{Arrays, PART_BYTES};
use crate::error::{FormatError, ensure};

/// The number of components evaluated together. A block fills its last tile with components of zero
/// weight.
pub(crate) const TILE: usize = 32;
pub(crate) const MAX_ENTRY_ROWS: u32 = u16::MAX as u32;

/// An entry counts at most [`MAX_ENTRY_ROWS`] rows. This bounds the extra entries that a component
/// of `rows` rows needs in one factor.
pub(crate) fn spilled_entries(rows: u64) -> usize {
    (rows / u64::from(MAX_ENTRY_ROWS)) as usize
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Factor<'a> {
    pub row_starts: Cow<'a, [u32]>,
    /// Pairs of a component and its row count. A count above [`MAX_ENTRY_ROWS`] takes several.
    pub entries: Cow<'a, [[u16; 2]]>,
    /// Checkpoint `i` sums the bins below `checkpoint_bins[i]`. The first is all zeros and the last
    /// equals the block's totals, so `checkpoints` omits both.
    pub checkpoint_bins: Cow<'a, [u16]>,
    pub checkpoints: Cow<'a, [u32]>,
}

/// The stretch between two adjacent checkpoints.
pub(crate) struct Gap<'a> {
    /// Those of its bins that were asked for.
    pub bins: Range<usize>,
    /// Whether it is one bin, whose row has no sparse entries.
    pub is_dense: bool,
    upper: &'a [[u32; TILE]],
    lower: &'a [[u32; TILE]],
}

impl Gap<'_> {
    /// Starts loading a tile of the checkpoint two further on. The processor does not foresee a
    /// walk that skips dead tiles.
    #[inline(always)]
    pub fn prefetch_later(&self, tile: usize) {
        let start = (2 * self.upper.len() + tile) * TILE;
        prefetch_index::prefetch_index(self.upper.as_flattened(), start);
        prefetch_index::prefetch_index(self.upper.as_flattened(), start + TILE / 2);
    }

    /// Each of a tile's components' rows in the whole gap.
    #[inline(always)]
    pub fn rows(&self, tile: usize) -> [u32; TILE] {
        let (mut rows, lower) = (self.upper[tile], self.lower.get(tile).unwrap_or(&[0; TILE]));
        for lane in 0..TILE {
            rows[lane] = rows[lane].wrapping_sub(lower[lane]);
        }
        rows
    }
}

/// Receives the factor rows that [`Factor::sum_rows`] adds up.
pub(crate) trait RowSink<'a> {
    /// Adds `upper - lower`, where an empty `lower` stands for zeros.
    fn add_dense(&mut self, upper: &'a [u32], lower: &'a [u32]);
    fn add_sparse(&mut self, entries: &[[u16; 2]], negated: bool);
}

/// One sum for each component. It ignores `negated`, so it is only right for a single bin.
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
    /// Adds the factor's rows for `bins` to `sums`. A single bin never needs a negated row.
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
        let gap_of = |bin| {
            self.checkpoint_bins
                .partition_point(|&c| usize::from(c) <= bin)
                - 1
        };
        let (low_gap, high_gap) = (gap_of(start), gap_of(end - 1));
        let fills_gap = start == at(low_gap) && end == at(low_gap + 1);
        if low_gap == high_gap && !fills_gap {
            return sums.add_sparse(self.rows(start..end), false);
        }
        let nearest = |bin: usize, gap: usize| {
            let (before, after) = (self.rows(at(gap)..bin), self.rows(bin..at(gap + 1)));
            match bin == at(gap + 1) || after.len() < before.len() {
                true => (gap + 1, after, true),
                false => (gap, before, false),
            }
        };
        let (low, low_rows, low_is_past) = nearest(start, low_gap);
        let (high, high_rows, high_is_past) = nearest(end, high_gap);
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

    /// The gaps that overlap `bins`, in order. A bin in no gap has no rows.
    #[inline(always)]
    pub fn gaps<'s>(
        &'s self,
        bins: Range<usize>,
        totals: &'s [u32],
    ) -> impl Iterator<Item = Gap<'s>> {
        let at = |checkpoint: usize| usize::from(self.checkpoint_bins[checkpoint]);
        let last = self.checkpoint_bins.len() - 1;
        let checkpoint = move |index: usize| match index {
            0 => &[],
            _ if index == last => totals,
            _ => &self.checkpoints[(index - 1) * totals.len()..][..totals.len()],
        };
        let first = self.checkpoint_bins[1..].partition_point(|&c| usize::from(c) <= bins.start);
        let end = self.checkpoint_bins[..last].partition_point(|&c| usize::from(c) < bins.end);
        (first..end).map(move |gap| Gap {
            bins: at(gap).max(bins.start)..at(gap + 1).min(bins.end),
            is_dense: at(gap + 1) - at(gap) == 1 && self.rows(at(gap)..at(gap + 1)).is_empty(),
            upper: checkpoint(gap + 1).as_chunks().0,
            lower: checkpoint(gap).as_chunks().0,
        })
    }

    /// The sparse entries of `bins`.
    #[inline(always)]
    pub fn rows(&self, bins: Range<usize>) -> &[[u16; 2]] {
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
        for gap in checkpoints.windows(2) {
            let entries = self.rows(gap[0].into()..gap[1].into());
            for &[component, rows] in entries {
                sums[usize::from(component)] += u64::from(rows);
            }
            let (after, is_last) = stored.next().map_or((totals, true), |after| (after, false));
            let is_dense = entries.is_empty() && gap[1] - gap[0] == 1;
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
