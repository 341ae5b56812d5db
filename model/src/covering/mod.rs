//! Covering designs.
//!
//! A C(v, k, t) covering design is a set of blocks of at most `k` of the points
//! `0..v` such that any `t` points lie together in some block. No method finds
//! the smallest one in general, so several are tried and the best is kept.

mod field;
mod geometry;
mod plan;
mod search;
mod shape;
mod subsets;
#[cfg(test)]
mod tests;
mod verify;
mod work;

pub use shape::MAX_BLOCKS;
use shape::Shape;
use work::Work;

pub use crate::error::CoveringError;

/// Steps after which a design is given up as too large to verify.
const VERIFY_STEPS: u64 = 1_000_000_000;

/// Constructs a verified C(v, k, t) design with sorted, distinct blocks.
///
/// The result depends on `v`, `k` and `t` alone. It is `TooLarge` if no design
/// of at most [`MAX_BLOCKS`] blocks can be found and verified with bounded work.
pub fn construct(
    v: usize,
    k: usize,
    t: usize,
    cancelled: &(dyn Fn() -> bool + Sync),
) -> Result<Vec<Vec<usize>>, CoveringError> {
    if t == 0 || t > k {
        return Err(CoveringError::Invalid { v, k, t });
    }
    if k >= v {
        return Ok(vec![(0..v).collect()]);
    }
    let too_large = CoveringError::TooLarge { v, k, t };
    let shape = Shape { v, k, t };
    if shape.lower_bound() > MAX_BLOCKS {
        return Err(too_large);
    }

    let work = Work::new(cancelled);
    let design = plan::best_design(shape, &work).and_then(|mut blocks| {
        blocks.iter_mut().for_each(|block| block.sort_unstable());
        blocks.sort_unstable();
        blocks.dedup();
        let covered = verify::covers(v, t, &blocks, &work.allow(VERIFY_STEPS))?;
        assert!(covered, "C({v}, {k}, {t}) leaves a subset uncovered");
        Some(blocks)
    });
    if work.is_cancelled() {
        return Err(CoveringError::Cancelled);
    }
    design.ok_or(too_large)
}

/// Whether every `t`-subset of `0..v` lies in some block.
///
/// Blocks may differ in size; points outside `0..v` are ignored.
pub fn covers(v: usize, t: usize, blocks: &[Vec<usize>]) -> bool {
    let work = Work::new(&|| false);
    verify::covers(v, t, blocks, &work.allow(u64::MAX)) == Some(true)
}
