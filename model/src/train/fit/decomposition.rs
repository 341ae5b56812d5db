//! What both solvers return, and its size once it is packed.

use super::axis::Axis;
use crate::arrays::PART_BYTES;
use crate::block::{TILE, component_bytes};

/// One non-zero of a factor matrix: `rows` of the component's total fall in `bin`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub bin: u16,
    pub component: u16,
    pub rows: u32,
}

/// A CP decomposition. In every factor a component's entries sum to its total, so dividing by
/// the total is the paper's L1 normalisation, and integer counts keep an exact fit exact.
pub(crate) struct Decomposition {
    pub weights: Vec<f64>,
    pub totals: Vec<u32>,
    /// For each axis, in the order of their components.
    pub factors: Vec<Vec<Entry>>,
    /// The total variation distance from the tensor.
    pub error: f64,
}

/// The size of a block with no checkpoints, cells or tree.
pub(super) fn least_bytes(axes: &[Axis], rank: usize, entries: usize) -> usize {
    let rows: usize = axes.iter().map(|axis| axis.dictionary.bins() + 2).sum();
    (1 + axes.len()) * PART_BYTES + (rank + TILE) * component_bytes(0) + 4 * (rows + entries)
}
