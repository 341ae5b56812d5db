//! Multiplies a factor by a vector, in either direction, for the components that still have mass.
//!
//! The numbers are `f64`, because a product of a few weights can leave the range of `f32`.

use std::ops::Range;

use super::tile::{signed, sum};
use crate::block::{Factor, Gap, TILE};
use crate::columns::Segment;

/// Searching a sparse row for one run of tiles costs about as much as reading this many entries.
const SEARCH_COST: usize = 48;

/// A number for each component, most of them often zero.
#[derive(Default)]
pub(super) struct Live {
    pub values: Vec<[f64; TILE]>,
    /// The tiles that have a value above zero.
    pub tiles: Vec<usize>,
    /// The components of each run of adjacent `tiles`.
    runs: Vec<Range<usize>>,
    /// A sparse row with more entries than this is searched for `runs`, and not read whole.
    long_row: usize,
}

/// All or part of one bin's row of a factor.
enum Row<'a> {
    Dense(&'a Gap<'a>),
    Sparse(&'a [[u16; 2]]),
}

impl Live {
    /// Sets every value to zero. The caller then sets values in `tiles`, and calls `settle`.
    #[inline(always)]
    pub fn reset(&mut self, all_tiles: usize, tiles: impl Iterator<Item = usize>) {
        self.values.clear();
        self.values.resize(all_tiles, [0.0; TILE]);
        self.tiles.clear();
        self.tiles.extend(tiles);
    }

    /// Drops the tiles that have become zero.
    #[inline(always)]
    pub fn settle(&mut self) {
        self.runs.clear();
        let mut survivors = 0;
        for index in 0..self.tiles.len() {
            let tile = self.tiles[index];
            if self.values[tile].iter().fold(0, |any, v| any | v.to_bits()) == 0 {
                continue;
            }
            self.tiles[survivors] = tile;
            survivors += 1;
            match self.runs.last_mut() {
                Some(run) if run.end == tile * TILE => run.end += TILE,
                _ => self.runs.push(tile * TILE..(tile + 1) * TILE),
            }
        }
        self.tiles.truncate(survivors);
        let searches = SEARCH_COST * self.runs.len() * self.values.len();
        self.long_row = (searches.checked_div(self.values.len() - survivors)).unwrap_or(usize::MAX);
    }

    #[inline(always)]
    pub fn total(&self) -> f64 {
        let mut total = 0.0;
        for &tile in &self.tiles {
            total += sum(self.values[tile]);
        }
        total
    }

    /// Adds to each selected bin of `shares` its row of `factor` times the values.
    #[inline(always)]
    pub fn gather(&self, factor: &Factor, totals: &[u32], bins: &[Segment], shares: &mut [f64]) {
        self.for_each_row(
            factor,
            totals,
            bins,
            #[inline(always)]
            |bin, share, row| {
                shares[bin] += share
                    * match row {
                        Row::Dense(gap) => self.dense_dot(gap),
                        Row::Sparse(entries) => sparse_dot(self.values.as_flattened(), entries),
                    }
            },
        );
    }

    /// Sets `sums`, for the living tiles, to the weighted sum of the selected rows of `factor`.
    #[inline(always)]
    pub fn scatter(
        &self,
        factor: &Factor,
        totals: &[u32],
        bins: &[Segment],
        weights: &[f64],
        sums: &mut Vec<[f64; TILE]>,
    ) {
        sums.clear();
        sums.resize(self.values.len(), [0.0; TILE]);
        self.for_each_row(
            factor,
            totals,
            bins,
            #[inline(always)]
            |bin, share, row| match (share * weights[bin], row) {
                (0.0, _) => {}
                (weight, Row::Dense(gap)) => {
                    for &tile in &self.tiles {
                        gap.prefetch_later(tile);
                        let (rows, sums) = (gap.rows(tile), &mut sums[tile]);
                        for lane in 0..TILE {
                            sums[lane] += weight * f64::from(signed(rows[lane]));
                        }
                    }
                }
                (weight, Row::Sparse(entries)) => {
                    let sums = sums.as_flattened_mut();
                    for &[component, rows] in entries {
                        sums[usize::from(component)] += weight * f64::from(rows);
                    }
                }
            },
        );
    }

    /// Visits each selected bin with its selected share, leaving out what is cheap to know dead.
    #[inline(always)]
    fn for_each_row(
        &self,
        factor: &Factor,
        totals: &[u32],
        bins: &[Segment],
        mut visit: impl FnMut(usize, f64, Row),
    ) {
        for segment in bins {
            for gap in factor.gaps(segment.range(), totals) {
                if gap.is_dense {
                    visit(gap.bins.start, segment.share, Row::Dense(&gap));
                    continue;
                }
                if !self.has_rows_in(&gap) {
                    continue;
                }
                for bin in gap.bins {
                    let mut entries = factor.rows(bin..bin + 1);
                    if entries.len() <= self.long_row {
                        visit(bin, segment.share, Row::Sparse(entries));
                        continue;
                    }
                    // A row's entries are in the order of their components.
                    for run in &self.runs {
                        let before = |end: usize| move |e: &[u16; 2]| usize::from(e[0]) < end;
                        entries = &entries[entries.partition_point(before(run.start))..];
                        let inside = entries.partition_point(before(run.end));
                        visit(bin, segment.share, Row::Sparse(&entries[..inside]));
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn has_rows_in(&self, gap: &Gap) -> bool {
        for &tile in &self.tiles {
            let (rows, values) = (gap.rows(tile), &self.values[tile]);
            let mut any = 0;
            for lane in 0..TILE {
                any |= if values[lane] > 0.0 { rows[lane] } else { 0 };
            }
            if any != 0 {
                return true;
            }
        }
        false
    }

    #[inline(always)]
    fn dense_dot(&self, gap: &Gap) -> f64 {
        let mut lanes = [0.0; TILE];
        for &tile in &self.tiles {
            gap.prefetch_later(tile);
            let (rows, values) = (gap.rows(tile), &self.values[tile]);
            for lane in 0..TILE {
                lanes[lane] += values[lane] * f64::from(signed(rows[lane]));
            }
        }
        // If the compiler sees into the sum, it narrows the loop above to two lanes.
        sum(std::hint::black_box(lanes))
    }
}

/// Keeps four sums, so that no addition waits for the one before.
#[inline(always)]
fn sparse_dot(values: &[f64], entries: &[[u16; 2]]) -> f64 {
    let product = |[component, rows]: [u16; 2]| values[usize::from(component)] * f64::from(rows);
    let (chunks, rest) = entries.as_chunks::<4>();
    let mut lanes = [0.0; 4];
    for chunk in chunks {
        for lane in 0..4 {
            lanes[lane] += product(chunk[lane]);
        }
    }
    let mut total = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
    for &entry in rest {
        total += product(entry);
    }
    total
}
