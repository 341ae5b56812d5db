//! The cells of components that are not rank one. Each cell is a rank-one term of its own, so
//! together they are an exact decomposition of their component.
//!
//! They are bit-sliced: a component stores, for each column, one bitmap for each bit of its
//! cells' codes, counted from the least of them. One vector instruction then tests 512 cells.

use std::borrow::Cow;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::TILE;
use crate::error::{FormatError, Result, ensure};
use crate::fit::split::{Component, Splitter};
use crate::format::{Arrays, PART_BYTES};
use crate::tensor::count;

/// Cells tested at once.
pub(crate) const LANES: usize = 512;
pub(crate) type Lanes = [u64; LANES / 64];

/// A component's slices are numbered in 11 bits.
pub(crate) const MAX_KEPT_COLUMNS: usize = 120;

/// The bits that tell `least..=greatest` apart.
pub(crate) fn width(least: usize, greatest: usize) -> usize {
    (usize::BITS - (greatest - least).leading_zeros()) as usize
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct KeptCells<'a> {
    /// For each component; zero if its cells are not kept.
    #[serde(skip)]
    pub cell_counts: Cow<'a, [u32]>,
    #[serde(skip)]
    offsets: Cow<'a, [u32]>,
    /// For each column and then the counts, for each component: see [`KeptCells::slices`].
    #[serde(skip)]
    layout: Cow<'a, [u32]>,
    /// Padded, so that any slice can be read in whole [`Lanes`].
    #[serde(skip)]
    bytes: Cow<'a, [u8]>,
}

/// One column of one component.
pub(crate) struct Slices<'a> {
    /// The value that all-zero bits stand for.
    pub base: u32,
    pub width: usize,
    stride: usize,
    bytes: &'a [u8],
}

impl Slices<'_> {
    /// One bit of the cells in `chunk`. Lanes past the component's last cell hold anything.
    #[inline(always)]
    pub fn lanes(&self, bit: usize, chunk: usize) -> Lanes {
        let start = bit * self.stride + chunk * size_of::<Lanes>();
        bytemuck::pod_read_unaligned(&self.bytes[start..start + size_of::<Lanes>()])
    }

    /// Starts loading every slice into the cache.
    #[inline(always)]
    pub fn prefetch(&self) {
        for line in 0..=(self.width * self.stride).div_ceil(64) {
            prefetch_index::prefetch_index(self.bytes, 64 * line);
        }
    }
}

impl KeptCells<'static> {
    /// What keeping any cell at all costs.
    pub fn overhead_bytes(splitter: &Splitter) -> usize {
        2 * PART_BYTES + 4 * (splitter.rank() + TILE) * (splitter.shape.axes.len() + 3)
    }

    /// Keeps what fits in `bytes`, starting with the components that hold the fewest rows for
    /// their size: those are the ones that small results come from.
    pub fn new(splitter: &Splitter, bytes: usize) -> Result<Option<Self>> {
        let components = splitter.in_tree_order();
        let padded = components.len().next_multiple_of(TILE);
        let mut order: Vec<usize> = (0..components.len()).collect();
        order.retain(|&index| !components[index].is_rank_one);
        let density = |c: &Component| c.rows as f64 / c.cell_bytes.max(1) as f64;
        order.sort_by(|&a, &b| density(components[a]).total_cmp(&density(components[b])));
        let Some(mut room) = bytes.checked_sub(Self::overhead_bytes(splitter)) else {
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
        let mut layout = vec![0; (splitter.shape.axes.len() + 1) * padded];
        let (mut offsets, mut all_bytes) = (Vec::new(), Vec::new());
        for (index, (columns, bytes)) in sliced.into_iter().enumerate() {
            for (slot, packed) in columns.into_iter().enumerate() {
                layout[slot * padded + index] = packed;
            }
            offsets.push(all_bytes.len() as u32);
            all_bytes.extend(bytes);
        }
        offsets.resize(padded, 0);
        all_bytes.extend([0; size_of::<Lanes>()]);
        Ok(Some(Self {
            cell_counts: cell_counts.into(),
            offsets: offsets.into(),
            layout: layout.into(),
            bytes: all_bytes.into(),
        }))
    }
}

fn slice(splitter: &Splitter, component: &Component) -> Result<(Vec<u32>, Vec<u8>)> {
    let cells = splitter.cells.range(component.cells.clone());
    let (mut layout, mut bytes, mut slices) = (Vec::new(), Vec::new(), 0);
    let mut values: Vec<u32> = Vec::new();
    for axis in splitter.shape.axes.iter().map(Some).chain([None]) {
        splitter.shape.monitor.check()?;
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

impl<'a> KeptCells<'a> {
    pub fn len(&self) -> usize {
        self.cell_counts.iter().map(|&cells| cells as usize).sum()
    }

    /// The slot after the last column holds the cells' counts.
    #[inline(always)]
    pub fn slices(&self, slot: usize, component: usize) -> Slices<'_> {
        let (base, width, start, stride) = self.unpack(slot, component);
        Slices {
            base,
            width,
            stride,
            bytes: &self.bytes[start..],
        }
    }

    #[inline(always)]
    pub fn prefetch_layout(&self, slot: usize, component: usize) {
        prefetch_index::prefetch_index(&self.layout, slot * self.offsets.len() + component);
    }

    #[inline(always)]
    fn unpack(&self, slot: usize, component: usize) -> (u32, usize, usize, usize) {
        let packed = self.layout[slot * self.offsets.len() + component];
        let stride = self.cell_counts[component].div_ceil(8) as usize;
        let start = self.offsets[component] as usize + (packed & 0x7ff) as usize * stride;
        (packed >> 16, (packed >> 11 & 0x1f) as usize, start, stride)
    }

    pub fn size_bytes(&self) -> usize {
        PART_BYTES + 8 * self.offsets.len() + size_of_val(&*self.layout) + self.bytes.len()
    }

    pub fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        arrays.visit(&mut self.cell_counts)?;
        arrays.visit(&mut self.offsets)?;
        arrays.visit(&mut self.layout)?;
        arrays.visit(&mut self.bytes)
    }

    pub fn validate(&self, columns: usize, rank: usize) -> Result<(), FormatError> {
        let is_inside = |index: usize| {
            let (_, width, start, stride) = self.unpack(index / rank, index % rank);
            start + width * stride + size_of::<Lanes>() <= self.bytes.len()
        };
        ensure(
            (self.cell_counts.len(), self.offsets.len()) == (rank, rank)
                && self.layout.len() == (columns + 1) * rank
                && (0..self.layout.len()).all(is_inside),
            "cell",
        )
    }
}
