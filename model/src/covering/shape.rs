//! What all the constructions share: a design's parameters and its blocks.

/// The most blocks a design may have.
pub const MAX_BLOCKS: usize = 4096;

pub type Blocks = Vec<Vec<usize>>;

/// The parameters of a design.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Shape {
    pub v: usize,
    pub k: usize,
    pub t: usize,
}

impl Shape {
    /// Schoenheim's bound: no design of this shape has fewer blocks.
    pub fn lower_bound(self) -> usize {
        let Shape { v, k, t } = self;
        if k >= v {
            return 1;
        }
        (0..t).rev().fold(1, |bound: usize, i| {
            bound.saturating_mul(v - i).div_ceil(k - i)
        })
    }
}
