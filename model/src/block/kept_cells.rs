//! The cells of components that are not rank one. Each cell is a rank-one term of its own, so
//! together they are an exact decomposition of their component.
//!
//! They are bit-sliced: for each column, a component stores its cells' codes as offsets from the
//! least code, with one bitmap for each bit. One vector instruction then tests 512 cells.

use std::borrow::Cow;

use crate::arrays::{Arrays, PART_BYTES};
use crate::error::{FormatError, ensure};

/// Cells tested at once.
pub(crate) const LANES: usize = 512;
pub(crate) type Lanes = [u64; LANES / 64];

/// The widest block that can keep cells, because a layout word numbers a component's bitmaps in 11
/// bits.
pub(crate) const MAX_KEPT_COLUMNS: usize = 120;

/// The bits needed to store any of `least..=greatest` as an offset from `least`.
pub(crate) fn width(least: usize, greatest: usize) -> usize {
    (usize::BITS - (greatest - least).leading_zeros()) as usize
}

#[derive(Debug, Clone, Default)]
pub(crate) struct KeptCells<'a> {
    /// The number of cells in each component; zero if they are not kept.
    pub cell_counts: Cow<'a, [u32]>,
    /// Where each component's bitmaps start in `bytes`.
    pub offsets: Cow<'a, [u32]>,
    /// One word for each slot and component, at `slot * components + component`. It holds `base <<
    /// 16 | width << 11 | first_bitmap`.
    pub layout: Cow<'a, [u32]>,
    /// Padded, so that any slice can be read in whole [`Lanes`].
    pub bytes: Cow<'a, [u8]>,
}

/// The bitmaps of one column of one component.
pub(crate) struct Slices<'a> {
    /// The value that all-zero bits stand for.
    pub base: u32,
    pub width: usize,
    stride: usize,
    bytes: &'a [u8],
}

impl Slices<'_> {
    /// Bit `bit` of each cell in `chunk`. Lanes past the component's last cell hold garbage.
    #[inline(always)]
    pub fn lanes(&self, bit: usize, chunk: usize) -> Lanes {
        let start = bit * self.stride + chunk * size_of::<Lanes>();
        bytemuck::pod_read_unaligned(&self.bytes[start..start + size_of::<Lanes>()])
    }

    /// The value of one cell.
    #[inline(always)]
    pub fn value(&self, cell: usize) -> u32 {
        let mut offset = 0;
        for bit in 0..self.width {
            offset |= u32::from(self.bytes[bit * self.stride + cell / 8] >> (cell % 8) & 1) << bit;
        }
        self.base + offset
    }

    /// Starts loading every slice into the cache.
    #[inline(always)]
    pub fn prefetch(&self) {
        for line in 0..=(self.width * self.stride).div_ceil(64) {
            prefetch_index::prefetch_index(self.bytes, 64 * line);
        }
    }
}

impl<'a> KeptCells<'a> {
    pub fn len(&self) -> usize {
        self.cell_counts.iter().map(|&cells| cells as usize).sum()
    }

    /// A component's bitmaps for the column in `slot`. The slot after the last column holds the
    /// cells' row counts.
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
