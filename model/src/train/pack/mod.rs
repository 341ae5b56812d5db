//! Packs a fitted decomposition into the stored layout of a block.

mod factor;
pub(crate) mod kept_cells;

use super::fit::{Axis, Decomposition};
use crate::block::{Block, TILE};

/// Lays `decomposition` out, with as many checkpoints as `bytes` leaves room for.
pub(crate) fn block(
    axes: &[Axis],
    decomposition: Decomposition,
    tree: &[u16],
    bytes: usize,
) -> Block<'static> {
    let Decomposition {
        mut weights,
        mut totals,
        factors,
        error,
    } = decomposition;
    let rank = weights.len();
    let padded = rank.next_multiple_of(TILE);
    weights.resize(padded, 0.0);
    totals.resize(padded, 1);
    let mut block = Block {
        columns: axes.iter().map(|axis| axis.field.column).collect(),
        rank,
        fit_error: error,
        mass: weights.iter().sum(),
        weights: weights.iter().map(|&weight| weight as f32).collect(),
        totals: totals.into(),
        tree: tree.to_vec().into(),
        ..Block::default()
    };
    for spacing in [1, 2, 4, 16, usize::MAX] {
        block.factors.clear();
        let pack = |(axis, entries): (&Axis, &Vec<_>)| {
            factor::pack(entries, axis.dictionary.bins(), padded, spacing)
        };
        (block.factors).extend(axes.iter().zip(&factors).map(pack));
        if block.size_bytes() <= bytes {
            break;
        }
    }
    block
}
