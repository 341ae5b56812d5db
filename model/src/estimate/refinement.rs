//! Counts the kept cells of the components whose mass is only an estimate.
//!
//! A component's mass is exact unless two filters cut through it, or one cuts through a bin.
//! Small results come from few such components, and all of those are counted. Where there are too
//! many, a sample is counted and corrects the rest.

use std::ops::Range;

use super::reconstruction::sum;
use crate::block::{Block, KeptCells, LANES, Lanes, Slices};
use crate::columns::Segment;

/// Chunks of cells that one estimate may count in full.
const FULL_CHUNKS: u32 = 96;
/// Chunks counted when there are more.
const SAMPLED_CHUNKS: u32 = 32;
/// A larger component is left to the decomposition.
const MAX_CELLS: u32 = 16 * LANES as u32;

/// A bit for each filter that passes only some of a component's rows.
pub(super) type Doubts = u32;
/// Marks a mass as uncertain on its own.
pub(super) const GUESSED: Doubts = 1 << 31;

#[inline(always)]
pub(super) fn doubt(position: usize) -> Doubts {
    match position {
        ..30 => 1 << position,
        _ => 1 << 30 | GUESSED,
    }
}

pub(super) struct Refinement {
    /// Each filter's slot, doubt and segments of codes.
    pub filters: Vec<(usize, Doubts, Range<usize>)>,
    /// A bit for each component to count.
    uncertain: Vec<u64>,
    /// For cells in a partly selected interval, the share that is selected.
    shares: Box<[f32; LANES]>,
}

impl Default for Refinement {
    fn default() -> Self {
        Self {
            filters: Vec::new(),
            uncertain: Vec::new(),
            shares: Box::new([0.0; LANES]),
        }
    }
}

impl Refinement {
    /// The sum of `masses`, corrected by counting.
    #[inline(always)]
    pub fn mass(
        &mut self,
        block: &Block,
        kept: &KeptCells,
        masses: &mut [f64],
        doubts: &[Doubts],
        codes: &[Segment],
    ) -> f64 {
        let chunks = self.mark_uncertain(masses, doubts, &kept.cell_counts);
        // Systematic sampling, with chances in proportion to mass.
        let mut uncertain_mass = 0.0;
        if chunks > FULL_CHUNKS {
            self.for_each_uncertain(|_, r| uncertain_mass += masses[r]);
        }
        let components: u32 = self.uncertain.iter().map(|word| word.count_ones()).sum();
        let draws = f64::from(SAMPLED_CHUNKS) * f64::from(components) / f64::from(chunks.max(1));
        let spacing = uncertain_mass / draws.max(1.0);
        let mut until_draw = spacing / 2.0;
        let (mut counted, mut skipped, mut ratios, mut expected) = (0.0, 0.0, 0.0, 0.0);
        self.for_each_uncertain(
            #[inline(always)]
            |this, r| {
                let mass = std::mem::take(&mut masses[r]);
                if mass < spacing {
                    until_draw -= mass;
                    if until_draw > 0.0 {
                        skipped += mass;
                        return;
                    }
                    until_draw += spacing;
                }
                let rows = this.count(block, kept, r, doubts[r], codes);
                counted += rows;
                if mass < spacing {
                    // A draw that was expected to find less than a row says little.
                    let weight = mass.min(1.0);
                    ratios += weight * rows / mass;
                    expected += weight;
                }
            },
        );
        sum(masses) + counted + skipped * (ratios + 1.0) / (expected + 1.0)
    }

    /// Returns the chunks that counting them all would take.
    #[inline(always)]
    fn mark_uncertain(&mut self, masses: &[f64], doubts: &[Doubts], cells: &[u32]) -> u32 {
        self.uncertain.clear();
        let mut chunks = 0;
        for ((masses, doubts), cells) in masses
            .chunks(64)
            .zip(doubts.chunks(64))
            .zip(cells.chunks(64))
        {
            let mut word = 0;
            for (bit, ((&mass, &doubts), &cells)) in
                masses.iter().zip(doubts).zip(cells).enumerate()
            {
                let marked = (mass > 0.0)
                    & (doubts & doubts.wrapping_sub(1) != 0)
                    & (cells.wrapping_sub(1) < MAX_CELLS);
                word |= u64::from(marked) << bit;
                chunks += u32::from(marked) * (cells.wrapping_add(LANES as u32 - 1) / LANES as u32);
            }
            self.uncertain.push(word);
        }
        chunks
    }

    #[inline(always)]
    fn for_each_uncertain(&mut self, mut visit: impl FnMut(&mut Self, usize)) {
        for index in 0..self.uncertain.len() {
            let mut word = self.uncertain[index];
            while word != 0 {
                visit(self, 64 * index + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }

    /// The rows of one component that pass every filter.
    #[inline(always)]
    fn count(
        &mut self,
        block: &Block,
        kept: &KeptCells,
        component: usize,
        doubts: Doubts,
        codes: &[Segment],
    ) -> f64 {
        let cells = kept.cell_counts[component] as usize;
        let mut rows = 0.0;
        'chunks: for chunk in 0..cells.div_ceil(LANES) {
            let mut passing = first_lanes(cells - chunk * LANES);
            let mut shared = Lanes::default();
            for (slot, doubt, segments) in &self.filters {
                if doubts & doubt & !GUESSED == 0 {
                    continue;
                }
                let slices = kept.slices(*slot, component);
                let mut selected = Lanes::default();
                for segment in overlapping(&codes[segments.clone()], &slices) {
                    let matches = combine(passing, between(&slices, chunk, segment), |a, b| a & b);
                    selected = combine(selected, matches, |a, b| a | b);
                    if !segment.is_whole() {
                        for_each_lane(combine(matches, shared, |a, b| a & !b), |lane| {
                            self.shares[lane] = 1.0;
                        });
                        for_each_lane(matches, |lane| self.shares[lane] *= segment.share as f32);
                        shared = combine(shared, matches, |a, b| a | b);
                    }
                }
                passing = selected;
                if is_empty(passing) {
                    continue 'chunks;
                }
            }

            let counts = kept.slices(block.columns.len(), component);
            let weigh = |lanes: Lanes| {
                let whole = ones(combine(lanes, shared, |a, b| a & !b));
                let mut rows = f64::from(whole);
                let partial = combine(lanes, shared, |a, b| a & b);
                if !is_empty(partial) {
                    for_each_lane(partial, |lane| rows += f64::from(self.shares[lane]));
                }
                rows
            };
            // A cell's count is one more than its bits say.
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
