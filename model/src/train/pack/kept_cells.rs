//! Chooses the components whose cells a block keeps, and bit-slices those cells.

use rayon::prelude::*;

use crate::arrays::PART_BYTES;
use crate::block::{KeptCells, Lanes, TILE, width};
use crate::error::Result;
use crate::tensor::count;
use crate::train::fit::split::{Component, Splitter};

/// The fixed cost of keeping cells, however few.
pub(crate) fn overhead_bytes(splitter: &Splitter) -> usize {
    2 * PART_BYTES + 4 * (splitter.rank() + TILE) * (splitter.context.axes.len() + 3)
}

/// Keeps the cells of as many components as fit in `bytes`. Those with the fewest rows per byte
/// go first, because small results come from them.
pub(crate) fn pack(splitter: &Splitter, bytes: usize) -> Result<Option<KeptCells<'static>>> {
    let components = splitter.in_tree_order();
    let padded = components.len().next_multiple_of(TILE);
    let mut order: Vec<usize> = (0..components.len()).collect();
    order.retain(|&index| !components[index].is_rank_one);
    let density = |c: &Component| c.rows as f64 / c.cell_bytes.max(1) as f64;
    order.sort_by(|&a, &b| density(components[a]).total_cmp(&density(components[b])));
    let Some(mut room) = bytes.checked_sub(overhead_bytes(splitter)) else {
        return Ok(None);
    };
    let mut cell_counts = vec![0; padded];
    for index in order {
        if let Some(left) = room.checked_sub(components[index].cell_bytes) {
            room = left;
            cell_counts[index] = components[index].cells.len() as u32;
        }
    }
    if cell_counts.iter().all(|&cells| cells == 0) {
        return Ok(None);
    }

    let sliced = (components.par_iter().zip(&cell_counts))
        .map(|(component, &kept)| match kept {
            0 => Ok((Vec::new(), Vec::new())),
            _ => slice(splitter, component),
        })
        .collect::<Result<Vec<_>>>()?;
    let mut layout = vec![0; (splitter.context.axes.len() + 1) * padded];
    let length: usize = sliced.iter().map(|(_, bytes)| bytes.len()).sum();
    let mut all_bytes = Vec::with_capacity(length + size_of::<Lanes>());
    let mut offsets = Vec::with_capacity(padded);
    for (index, (columns, bytes)) in sliced.into_iter().enumerate() {
        for (slot, packed) in columns.into_iter().enumerate() {
            layout[slot * padded + index] = packed;
        }
        offsets.push(all_bytes.len() as u32);
        all_bytes.extend(bytes);
    }
    offsets.resize(padded, 0);
    all_bytes.extend([0; size_of::<Lanes>()]);
    Ok(Some(KeptCells {
        cell_counts: cell_counts.into(),
        offsets: offsets.into(),
        layout: layout.into(),
        bytes: all_bytes.into(),
    }))
}

/// One component's layout words, as in [`KeptCells::layout`], and its bitmaps.
fn slice(splitter: &Splitter, component: &Component) -> Result<(Vec<u32>, Vec<u8>)> {
    let cells = splitter.cells.range(component.cells.clone());
    let mut bytes = Vec::with_capacity(component.cell_bytes);
    let (mut layout, mut slices) = (Vec::new(), 0);
    let mut values: Vec<u32> = Vec::new();
    for axis in splitter.context.axes.iter().map(Some).chain([None]) {
        splitter.context.monitor.check()?;
        values.clear();
        values.extend(cells.clone().map(|cell| match axis {
            Some(axis) => axis.field.code(cell) as u32,
            None => count(cell) as u32,
        }));
        let base = axis.and(values.iter().copied().min()).unwrap_or(1);
        let greatest = values.iter().copied().max().unwrap_or(base);
        let width = width(base as usize, greatest as usize) as u32;
        layout.push(base << 16 | width << 11 | slices);
        slices += width;
        for bit in 0..width {
            let bit_of = |byte: u8, value: &u32| byte << 1 | ((value - base) >> bit & 1) as u8;
            bytes.extend(
                values
                    .chunks(8)
                    .map(|eight| eight.iter().rev().fold(0, bit_of)),
            );
        }
    }
    Ok((layout, bytes))
}
