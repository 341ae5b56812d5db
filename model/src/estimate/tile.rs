//! The arithmetic on [`TILE`] components at a time, written as loops that become vector code.

use crate::block::TILE;

/// Products never fall below this, so that zero keeps its meaning: no trained row matches.
const LEAST_MASS: f32 = 1e-25;

/// A set of filters, one bit each. A component's mass is uncertain if two or more bits are set in
/// its `cut_by`: the filters that pass only some of its rows.
pub(super) type FilterBits = u32;
/// An extra bit, which makes a mass uncertain even if only one filter's bit is set.
pub(super) const ALWAYS_UNCERTAIN: FilterBits = 1 << 31;

/// The bit of the filter at `position`. Filters after the thirtieth share one.
#[inline(always)]
pub(super) fn filter_bit(position: usize) -> FilterBits {
    match position {
        ..30 => 1 << position,
        _ => 1 << 30 | ALWAYS_UNCERTAIN,
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Aligned<T>(pub [T; TILE]);

/// The components' running products.
pub(super) trait Product: Copy + Default {
    fn start(weights: &[f32; TILE], totals: &[u32; TILE]) -> Self;

    /// Multiplies in one filter, given each component's rows in its wholly and partly covered
    /// bins. Returns whether any mass is left.
    fn multiply(
        &mut self,
        whole: &[u32; TILE],
        partial: Option<&[f32; TILE]>,
        totals: &[u32; TILE],
        filter_bit: FilterBits,
    ) -> bool;

    fn mass(&self) -> f64;
}

/// For an exact block, whose answers must be right to the row. It has no partly covered bins.
pub(super) type ExactTile = Aligned<f64>;

impl Product for ExactTile {
    #[inline(always)]
    fn start(weights: &[f32; TILE], totals: &[u32; TILE]) -> Self {
        let mut masses = [0.0; TILE];
        for lane in 0..TILE {
            // An exact block's totals equal its weights without the rounding to f32, except that
            // padding has weight 0 and total 1.
            masses[lane] = if weights[lane] > 0.0 {
                f64::from(signed(totals[lane]))
            } else {
                0.0
            };
        }
        Self(masses)
    }

    #[inline(always)]
    fn multiply(
        &mut self,
        whole: &[u32; TILE],
        _: Option<&[f32; TILE]>,
        totals: &[u32; TILE],
        _: FilterBits,
    ) -> bool {
        let mut left = 0;
        for lane in 0..TILE {
            self.0[lane] *= f64::from(signed(whole[lane])) / f64::from(signed(totals[lane]));
            left |= self.0[lane].to_bits();
        }
        left != 0
    }

    #[inline(always)]
    fn mass(&self) -> f64 {
        sum(self.counts())
    }
}

impl ExactTile {
    #[inline(always)]
    pub fn counts(&self) -> [f64; TILE] {
        let mut counts = self.0;
        for count in &mut counts {
            *count = count.round_ties_even();
        }
        counts
    }
}

/// Not a product, but each component's rows that pass the last filter.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct RowsTile(pub [f64; TILE]);

impl RowsTile {
    #[inline(always)]
    pub fn whole(rows: &[u32; TILE]) -> Self {
        let mut tile = Self::default();
        for (wide, &rows) in tile.0.iter_mut().zip(rows) {
            *wide = f64::from(signed(rows));
        }
        tile
    }
}

impl Product for RowsTile {
    #[inline(always)]
    fn start(_: &[f32; TILE], totals: &[u32; TILE]) -> Self {
        Self::whole(totals)
    }

    #[inline(always)]
    fn multiply(
        &mut self,
        whole: &[u32; TILE],
        partial: Option<&[f32; TILE]>,
        _: &[u32; TILE],
        _: FilterBits,
    ) -> bool {
        *self = Self::whole(whole);
        if let Some(partial) = partial {
            for (rows, &partial) in self.0.iter_mut().zip(partial) {
                *rows += f64::from(partial);
            }
        }
        true
    }

    #[inline(always)]
    fn mass(&self) -> f64 {
        sum(self.0)
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Tile {
    pub masses: [f32; TILE],
    pub cut_by: [FilterBits; TILE],
}

impl Tile {
    #[inline(always)]
    pub fn wide_masses(&self) -> [f64; TILE] {
        let mut masses = [0.0; TILE];
        for (wide, &mass) in masses.iter_mut().zip(&self.masses) {
            *wide = mass.into();
        }
        masses
    }
}

impl Product for Tile {
    #[inline(always)]
    fn start(weights: &[f32; TILE], _: &[u32; TILE]) -> Self {
        Self {
            masses: *weights,
            cut_by: [0; TILE],
        }
    }

    #[inline(always)]
    fn multiply(
        &mut self,
        whole: &[u32; TILE],
        partial: Option<&[f32; TILE]>,
        totals: &[u32; TILE],
        filter_bit: FilterBits,
    ) -> bool {
        let mut rows = [0.0; TILE];
        for lane in 0..TILE {
            rows[lane] = signed(whole[lane]) as f32;
            self.cut_by[lane] |= if whole[lane] == totals[lane] {
                0
            } else {
                filter_bit
            };
        }
        if let Some(partial) = partial {
            for lane in 0..TILE {
                rows[lane] += partial[lane];
                self.cut_by[lane] |= if partial[lane] > 0.0 {
                    ALWAYS_UNCERTAIN
                } else {
                    0
                };
            }
        }
        let mut left = 0;
        for lane in 0..TILE {
            let product = self.masses[lane] * (rows[lane] / signed(totals[lane]) as f32);
            let least = if (self.masses[lane] > 0.0) & (rows[lane] > 0.0) {
                LEAST_MASS
            } else {
                0.0
            };
            self.masses[lane] = if product > least { product } else { least };
            left |= self.masses[lane].to_bits();
        }
        left != 0
    }

    #[inline(always)]
    fn mass(&self) -> f64 {
        sum(self.masses)
    }
}

/// Totals stay below 2^31, and signed integers convert faster.
#[inline(always)]
pub(super) fn signed(rows: u32) -> i32 {
    rows as i32
}

/// Adds in a fixed order that suits vectors.
#[inline(always)]
pub(super) fn sum<T: Copy + Into<f64>>(values: [T; TILE]) -> f64 {
    let mut lanes = [0.0; 8];
    for chunk in values.as_chunks::<8>().0 {
        for lane in 0..8 {
            lanes[lane] += chunk[lane].into();
        }
    }
    ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6]))
        + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]))
}
