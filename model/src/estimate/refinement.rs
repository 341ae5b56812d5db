//! Counts the kept cells of the components whose mass is only an estimate.
//!
//! A filter cuts a component if it passes only some of its rows. The component's mass is exact
//! unless two filters cut it, or a filter selects part of a bin. A small result has few such
//! uncertain components, and all are counted. If there are too many, a sample is counted, and its
//! ratio of count to estimate scales the rest.

use std::ops::Range;

use super::query::Query;
use super::tile::{ALWAYS_UNCERTAIN, FilterBits, Tile, filter_bit, sum};
use crate::block::{Block, KeptCells, LANES, Lanes, Slices, TILE};
use crate::columns::Segment;

/// How many chunks of cells an estimate counts.
struct Effort {
    /// Up to this many are all counted.
    full: u32,
    /// If there are more, a sample of this many is.
    sampled: f64,
}

/// Results below this many rows get more counting: a few rows change their q-error, while errors
/// cancel out in a large result.
const SMALL_RESULT: f64 = 400.0;
const FOR_SMALL_RESULT: Effort = Effort {
    full: 96,
    sampled: 28.0,
};
const FOR_LARGE_RESULT: Effort = Effort {
    full: 24,
    sampled: 6.0,
};
/// A block of at most this rank stays in the CPU cache, so it is counted in full up to a higher
/// limit.
const SMALL_RANK: usize = 64;
/// How many components ahead cells are prefetched.
const LOOKAHEAD: usize = 4;
/// A component with more cells is never counted, and keeps its estimated mass.
const MAX_CELLS: u32 = 16 * LANES as u32;

/// A component to count.
#[derive(Clone, Copy)]
struct Chosen {
    component: usize,
    cut_by: FilterBits,
    mass: f64,
}

pub(super) struct Refinement {
    /// Each filter's slot, its bit, and its positions in [`Query::codes`].
    filters: Vec<(usize, FilterBits, Range<usize>)>,
    /// For each living tile, a bit for each component that could be counted, and their mass.
    uncertain: Vec<(u32, f64)>,
    chosen: Vec<Chosen>,
    /// For cells in a partly selected interval, the share that is selected.
    shares: Box<[f32; LANES]>,
}

impl Default for Refinement {
    fn default() -> Self {
        Self {
            filters: Vec::new(),
            uncertain: Vec::new(),
            chosen: Vec::new(),
            shares: Box::new([0.0; LANES]),
        }
    }
}

impl Refinement {
    #[inline(always)]
    pub fn set_filters(&mut self, block: &Block, query: &Query, filters: &[usize]) {
        self.filters.clear();
        for (position, &filter) in filters.iter().enumerate() {
            let filter = &query.filters[filter];
            let slot = block
                .slot(filter.column)
                .expect("the block was chosen for it");
            self.filters
                .push((slot, filter_bit(position), filter.codes.clone()));
        }
    }

    /// The mass of the living tiles, corrected by counting.
    #[inline(always)]
    pub fn mass(
        &mut self,
        block: &Block,
        kept: &KeptCells,
        tiles: &[Tile],
        alive: &[usize],
        query: &Query,
    ) -> f64 {
        let (settled, uncertain, chunks) = self.mark_uncertain(kept, tiles, alive);
        let mut spacing = 0.0;
        let is_small = settled + uncertain < SMALL_RESULT;
        let effort = if is_small {
            FOR_SMALL_RESULT
        } else {
            FOR_LARGE_RESULT
        };
        if chunks > effort.full / query.terms
            && (block.rank() > SMALL_RANK || chunks > 2 * FOR_SMALL_RESULT.full)
        {
            let components: u32 = self
                .uncertain
                .iter()
                .map(|(bits, _)| bits.count_ones())
                .sum();
            let draws =
                effort.sampled / f64::from(query.terms) * f64::from(components) / f64::from(chunks);
            spacing = uncertain / draws.max(1.0);
        }
        let skipped = self.choose(tiles, alive, spacing);
        for chosen in &self.chosen {
            for (slot, ..) in &self.filters {
                kept.prefetch_layout(*slot, chosen.component);
            }
        }
        for index in 0..LOOKAHEAD {
            self.prefetch(kept, index);
        }

        let (mut counted, mut ratios, mut expected) = (0.0, 0.0, 0.0);
        for index in 0..self.chosen.len() {
            let Chosen {
                component,
                cut_by,
                mass,
            } = self.chosen[index];
            self.prefetch(kept, index + LOOKAHEAD);
            let rows = self.count(block, kept, component, cut_by, &query.codes);
            counted += rows;
            if mass < spacing {
                // A component estimated at less than one row gives a noisy ratio, so it weighs
                // less.
                let weight = mass.min(1.0);
                ratios += weight * rows / mass;
                expected += weight;
            }
        }
        // One value's rows sit in a few of its bin's components, which a sample hits only by luck.
        if is_small && skipped > 0.0 && query.has_one_value_of_bin() {
            return settled + counted + skipped;
        }
        settled + counted + skipped * (ratios + 1.0) / (expected + 1.0)
    }

    /// Returns the mass that cannot be counted or needs no counting, the mass of the rest, and
    /// the chunks that counting all of that would take.
    #[inline(always)]
    fn mark_uncertain(
        &mut self,
        kept: &KeptCells,
        tiles: &[Tile],
        alive: &[usize],
    ) -> (f64, f64, u32) {
        self.uncertain.clear();
        let (mut all_settled, mut all_uncertain, mut chunks) = (0.0, 0.0, 0);
        for &tile in alive {
            let (Tile { masses, cut_by }, cells) =
                (&tiles[tile], &kept.cell_counts.as_chunks::<TILE>().0[tile]);
            let (mut settled, mut uncertain, mut bits) = ([0.0_f32; TILE], [0.0_f32; TILE], 0);
            for lane in 0..TILE {
                let is_exact = cut_by[lane] & cut_by[lane].wrapping_sub(1) == 0;
                let is_marked =
                    (masses[lane] > 0.0) & !is_exact & (cells[lane].wrapping_sub(1) < MAX_CELLS);
                uncertain[lane] = if is_marked { masses[lane] } else { 0.0 };
                settled[lane] = if is_exact {
                    masses[lane].round_ties_even()
                } else {
                    masses[lane] - uncertain[lane]
                };
                bits |= if is_marked { 1 << lane } else { 0 };
                chunks += if is_marked {
                    (cells[lane] - 1) / LANES as u32 + 1
                } else {
                    0
                };
            }
            let uncertain = sum(uncertain);
            all_settled += sum(settled);
            all_uncertain += uncertain;
            self.uncertain.push((bits, uncertain));
        }
        (all_settled, all_uncertain, chunks)
    }

    /// Systematic sampling: one draw in each `spacing` of mass. Returns the mass not drawn.
    #[inline(always)]
    fn choose(&mut self, tiles: &[Tile], alive: &[usize], spacing: f64) -> f64 {
        self.chosen.clear();
        let (mut until_draw, mut skipped) = (spacing / 2.0, 0.0);
        for (&tile, &(mut bits, mass)) in alive.iter().zip(&self.uncertain) {
            if mass < until_draw {
                (until_draw, skipped, bits) = (until_draw - mass, skipped + mass, 0);
            }
            while bits != 0 {
                let lane = bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let (mass, cut_by) = (
                    f64::from(tiles[tile].masses[lane]),
                    tiles[tile].cut_by[lane],
                );
                if mass < spacing {
                    until_draw -= mass;
                    if until_draw > 0.0 {
                        skipped += mass;
                        continue;
                    }
                    until_draw += spacing;
                }
                let component = tile * TILE + lane;
                self.chosen.push(Chosen {
                    component,
                    cut_by,
                    mass,
                });
            }
        }
        skipped
    }

    /// Prefetches the cells of the `index`th chosen component, so that counting them does not stall
    /// on memory.
    #[inline(always)]
    fn prefetch(&self, kept: &KeptCells, index: usize) {
        let Some(chosen) = self.chosen.get(index) else {
            return;
        };
        for (slot, filter_bit, _) in &self.filters {
            if chosen.cut_by & filter_bit & !ALWAYS_UNCERTAIN != 0 {
                kept.slices(*slot, chosen.component).prefetch();
            }
        }
    }

    /// The cells of one chunk that pass every filter, if any, and the cells that pass only with the
    /// part of their rows given in `shares`.
    #[inline(always)]
    fn test(
        &mut self,
        kept: &KeptCells,
        component: usize,
        chunk: usize,
        cut_by: FilterBits,
        codes: &[Segment],
    ) -> Option<(Lanes, Lanes)> {
        let cells = kept.cell_counts[component] as usize;
        let mut passing = first_lanes(cells - chunk * LANES);
        let mut weighted = Lanes::default();
        for (slot, filter_bit, segments) in &self.filters {
            if cut_by & filter_bit & !ALWAYS_UNCERTAIN == 0 {
                continue;
            }
            let slices = kept.slices(*slot, component);
            let mut selected = Lanes::default();
            for segment in overlapping(&codes[segments.clone()], &slices) {
                let matches = combine(passing, between(&slices, chunk, segment), |a, b| a & b);
                selected = combine(selected, matches, |a, b| a | b);
                if !segment.is_whole() {
                    for_each_lane(combine(matches, weighted, |a, b| a & !b), |lane| {
                        self.shares[lane] = 1.0;
                    });
                    for_each_lane(matches, |lane| self.shares[lane] *= segment.share as f32);
                    weighted = combine(weighted, matches, |a, b| a | b);
                }
            }
            passing = selected;
            if is_empty(passing) {
                return None;
            }
        }
        Some((passing, weighted))
    }

    /// Visits each cell of one component that passes every filter, with the share that passes.
    #[inline(always)]
    pub fn for_each_match(
        &mut self,
        kept: &KeptCells,
        component: usize,
        cut_by: FilterBits,
        codes: &[Segment],
        mut visit: impl FnMut(usize, f64),
    ) {
        for chunk in 0..(kept.cell_counts[component] as usize).div_ceil(LANES) {
            let Some((passing, weighted)) = self.test(kept, component, chunk, cut_by, codes) else {
                continue;
            };
            for_each_lane(
                passing,
                #[inline(always)]
                |lane| {
                    let is_whole = weighted[lane / 64] >> (lane % 64) & 1 == 0;
                    let share = if is_whole { 1.0 } else { self.shares[lane] };
                    visit(chunk * LANES + lane, share.into());
                },
            );
        }
    }

    /// The rows of one component that pass every filter.
    #[inline(always)]
    fn count(
        &mut self,
        block: &Block,
        kept: &KeptCells,
        component: usize,
        cut_by: FilterBits,
        codes: &[Segment],
    ) -> f64 {
        let cells = kept.cell_counts[component] as usize;
        let mut rows = 0.0;
        for chunk in 0..cells.div_ceil(LANES) {
            let Some((passing, weighted)) = self.test(kept, component, chunk, cut_by, codes) else {
                continue;
            };
            let counts = kept.slices(block.columns.len(), component);
            let weigh = |lanes: Lanes| {
                let whole = ones(combine(lanes, weighted, |a, b| a & !b));
                let mut rows = f64::from(whole);
                let partial = combine(lanes, weighted, |a, b| a & b);
                if !is_empty(partial) {
                    for_each_lane(partial, |lane| rows += f64::from(self.shares[lane]));
                }
                rows
            };
            // Counts are stored minus one: add each passing cell once, then each bit of its count.
            for bit in 0..=counts.width {
                rows += match bit.checked_sub(1) {
                    None => weigh(passing),
                    Some(bit) => {
                        let set = combine(passing, counts.lanes(bit, chunk), |a, b| a & b);
                        weigh(set) * f64::from(1_u32 << bit)
                    }
                };
            }
        }
        rows
    }
}

#[inline(always)]
fn overlapping<'a>(segments: &'a [Segment], slices: &Slices) -> impl Iterator<Item = &'a Segment> {
    let (base, end) = (slices.base, u64::from(slices.base) + (1 << slices.width));
    let first = segments.partition_point(|segment| segment.end <= base);
    (segments[first..].iter()).take_while(move |segment| u64::from(segment.start) < end)
}

/// The cells whose code lies in `segment`, by comparing from the lowest bit up.
#[inline(always)]
fn between(slices: &Slices, chunk: usize, segment: &Segment) -> Lanes {
    let low = u64::from(segment.start.saturating_sub(slices.base));
    let high = u64::from(segment.end - 1 - slices.base).min((1 << slices.width) - 1);
    let (mut at_least_low, mut above_high) = ([u64::MAX; LANES / 64], Lanes::default());
    for bit in 0..slices.width {
        let lanes = slices.lanes(bit, chunk);
        let step = |so_far: Lanes, bound: u64| {
            let bound_is_clear = (bound >> bit & 1).wrapping_sub(1);
            combine(so_far, lanes, |a, b| (a & b) | ((a | b) & bound_is_clear))
        };
        at_least_low = step(at_least_low, low);
        above_high = step(above_high, high);
    }
    combine(at_least_low, above_high, |a, b| a & !b)
}

#[inline(always)]
fn combine(mut a: Lanes, b: Lanes, operation: impl Fn(u64, u64) -> u64) -> Lanes {
    for word in 0..a.len() {
        a[word] = operation(a[word], b[word]);
    }
    a
}

#[inline(always)]
fn first_lanes(count: usize) -> Lanes {
    let mut lanes = Lanes::default();
    for (index, word) in lanes.iter_mut().enumerate() {
        let bits = count.saturating_sub(64 * index);
        *word = if bits >= 64 {
            u64::MAX
        } else {
            (1 << bits) - 1
        };
    }
    lanes
}

#[inline(always)]
fn is_empty(lanes: Lanes) -> bool {
    lanes.iter().fold(0, |any, word| any | word) == 0
}

#[inline(always)]
fn ones(lanes: Lanes) -> u32 {
    lanes.iter().map(|word| word.count_ones()).sum()
}

#[inline(always)]
fn for_each_lane(lanes: Lanes, mut visit: impl FnMut(usize)) {
    for (index, mut word) in lanes.into_iter().enumerate() {
        while word != 0 {
            visit(64 * index + word.trailing_zeros() as usize);
            word &= word - 1;
        }
    }
}
