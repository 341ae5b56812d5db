//! Reconstructs one block's share of a query: Σ w[r] · Π A[filter, r].
//!
//! The loops are plain, and inlined into one function that `pulp` compiles once for each
//! instruction set and picks at run time.

use pulp::{Arch, Simd, WithSimd};

use super::Query;
use super::refinement::{self, Doubts, Refinement};
use crate::block::Block;

#[derive(Default)]
pub(super) struct Reconstruction {
    pub instructions: Arch,
    /// For each component, the product so far.
    masses: Vec<f64>,
    doubts: Vec<Doubts>,
    /// For each component, its rows in the current filter's whole and partly covered bins.
    /// Both are zero between filters.
    whole: Vec<u32>,
    partial: Vec<f32>,
    refinement: Refinement,
}

impl Reconstruction {
    /// The share of rows that pass the given filters of `query`, which are all in `block`.
    pub fn share(&mut self, block: &Block, query: &Query, filters: &[usize]) -> f64 {
        let rank = block.rank();
        if self.masses.len() < rank {
            self.masses.resize(rank, 0.0);
            self.doubts.resize(rank, 0);
            self.whole.resize(rank, 0);
            self.partial.resize(rank, 0.0);
        }
        let mass = self.instructions.dispatch(Job {
            scratch: self,
            block,
            query,
            filters,
        });
        if mass > 0.0 {
            return (mass / block.mass).min(1.0);
        }
        // A sample proves nothing absent.
        let independent = filters.iter().map(|&f| query.filters[f].selectivity);
        block.unseen_share.min(independent.product())
    }
}

struct Job<'a> {
    scratch: &'a mut Reconstruction,
    block: &'a Block<'a>,
    query: &'a Query,
    filters: &'a [usize],
}

impl WithSimd for Job<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> f64 {
        let Self {
            scratch,
            block,
            query,
            filters,
        } = self;
        let rank = block.rank();
        let (masses, doubts) = (&mut scratch.masses[..rank], &mut scratch.doubts[..rank]);
        let (mut whole, partial) = (&mut scratch.whole[..rank], &mut scratch.partial[..rank]);
        masses.copy_from_slice(&block.weights);
        doubts.fill(0);
        scratch.refinement.filters.clear();

        for (position, &filter) in filters.iter().enumerate() {
            let filter = &query.filters[filter];
            let Some(slot) = block.slot(filter.column) else {
                continue;
            };
            let doubt = refinement::doubt(position);
            (scratch.refinement.filters).push((slot, doubt, filter.codes.clone()));
            let (factor, mut has_partial) = (&block.factors[slot], false);
            for segment in &query.bins[filter.bins.clone()] {
                if segment.is_whole() {
                    factor.sum_rows(segment.range(), &block.totals, &mut whole);
                } else {
                    let mut sums = (&mut *partial, segment.share as f32);
                    factor.sum_rows(segment.range(), &block.totals, &mut sums);
                    has_partial = true;
                }
            }
            let survivors = match has_partial {
                true => multiply::<true>(block, masses, doubts, whole, partial, doubt),
                false => multiply::<false>(block, masses, doubts, whole, partial, doubt),
            };
            if !survivors {
                return 0.0;
            }
        }
        match &block.kept {
            Some(kept) => (scratch.refinement).mass(block, kept, masses, doubts, &query.codes),
            None => sum(masses),
        }
    }
}

/// Multiplies one filter in and clears its sums. Returns whether any component is left.
#[inline(always)]
fn multiply<const PARTIAL: bool>(
    block: &Block,
    masses: &mut [f64],
    doubts: &mut [Doubts],
    whole: &mut [u32],
    partial: &mut [f32],
    doubt: Doubts,
) -> bool {
    let rank = masses.len();
    let (totals, inverses) = (&block.totals[..rank], &block.inverse_totals[..rank]);
    let (doubts, whole, partial) = (
        &mut doubts[..rank],
        &mut whole[..rank],
        &mut partial[..rank],
    );
    let mut any = 0;
    for r in 0..rank {
        // Totals stay below 2^31, and signed integers convert faster.
        let mut rows = f64::from(whole[r] as i32);
        doubts[r] |= if whole[r] == totals[r] { 0 } else { doubt };
        whole[r] = 0;
        if PARTIAL {
            rows += f64::from(partial[r]);
            doubts[r] |= if partial[r] > 0.0 {
                refinement::GUESSED
            } else {
                0
            };
            partial[r] = 0.0;
        }
        masses[r] *= rows * inverses[r];
        any |= masses[r].to_bits();
    }
    any != 0
}

/// Adds in a fixed order that suits vectors, so every instruction set gives the same sum.
#[inline(always)]
pub(super) fn sum(values: &[f64]) -> f64 {
    let (chunks, rest) = values.as_chunks::<16>();
    let mut lanes = [0.0; 16];
    for chunk in chunks {
        for lane in 0..16 {
            lanes[lane] += chunk[lane];
        }
    }
    lanes.iter().chain(rest).sum()
}
