//! Reconstructs one block's share of a query: Σ w[r] · Π A[filter, r].
//!
//! Components are handled a tile at a time. Adjacent components come from the same splits, so a
//! filter often zeroes a whole tile. Later filters visit only the tiles still alive.
//!
//! The loops are plain, and inlined into one function that `pulp` compiles once for each
//! instruction set and picks at run time. Every instruction set gives the same bits.

use pulp::{Arch, Simd, WithSimd};

use super::query::Query;
use super::refinement::Refinement;
use super::tile::{Aligned, ExactTile, Product, Tile, filter_bit, signed};
use crate::block::{Block, RowSink, TILE};

/// Up to this many of a filter's dense rows are deferred, and read only for the tiles still alive.
/// Any more are added at once for all tiles.
const DEFERRED_ROWS: usize = 4;

#[derive(Default)]
pub(super) struct Reconstruction {
    pub instructions: Arch,
    pub exact_tiles: Vec<ExactTile>,
    pub tiles: Vec<Tile>,
    sums: Sums,
    pub refinement: Refinement,
}

#[derive(Default)]
pub(super) struct Sums {
    /// The tiles that still have mass.
    alive: Vec<usize>,
    /// Each component's rows in the current filter's wholly and partly covered bins.
    whole: Vec<Aligned<u32>>,
    partial: Vec<Aligned<f32>>,
}

impl Reconstruction {
    /// The share of rows that pass the given filters of `query`, which are all in `block`.
    pub fn share(&mut self, block: &Block, query: &Query, filters: &[usize]) -> f64 {
        let mass = self.instructions.dispatch(Job {
            scratch: self,
            block,
            query,
            filters,
        });
        if mass > 0.0 {
            return (mass / block.mass).min(1.0);
        }
        // A sample may have missed the matching rows, so assume independence, capped at
        // `unseen_share`. That cap is zero for a block fitted to all rows.
        let independent = filters.iter().map(|&f| query.filters[f].selectivity);
        block.unseen_share.min(independent.product())
    }

    /// Leaves each component's mass in the tiles, as [`Reconstruction::share`] does, but neither
    /// counts nor sums. There may be no filters.
    pub fn multiply(&mut self, block: &Block, query: &Query, filters: &[usize]) {
        self.instructions.dispatch(
            #[inline(always)]
            || match block.exact {
                true => _ = (self.sums).multiply(&mut self.exact_tiles, block, query, filters),
                false => _ = self.sums.multiply(&mut self.tiles, block, query, filters),
            },
        );
    }

    /// The tiles that have mass after the last product.
    pub fn alive(&self) -> &[usize] {
        &self.sums.alive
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
        let Reconstruction {
            exact_tiles,
            tiles,
            sums,
            refinement,
            ..
        } = scratch;
        if block.exact {
            return sums
                .multiply(exact_tiles, block, query, filters)
                .mass(exact_tiles);
        }
        sums.multiply(tiles, block, query, filters);
        match &block.kept {
            Some(kept) if !sums.alive.is_empty() => {
                refinement.set_filters(block, query, filters);
                refinement.mass(block, kept, tiles, &sums.alive, query)
            }
            _ => sums.mass(tiles),
        }
    }
}

impl Sums {
    /// Multiplies all the filters into `tiles`, and leaves in `alive` the tiles that still have
    /// mass.
    #[inline(always)]
    pub fn multiply<P: Product>(
        &mut self,
        tiles: &mut Vec<P>,
        block: &Block,
        query: &Query,
        filters: &[usize],
    ) -> &Self {
        let Self {
            alive,
            whole,
            partial,
        } = self;
        let (weights, totals) = (
            block.weights.as_chunks::<TILE>().0,
            block.totals.as_chunks::<TILE>().0,
        );
        tiles.resize(tiles.len().max(weights.len()), P::default());
        whole.resize(whole.len().max(weights.len()), Aligned::default());
        partial.resize(whole.len(), Aligned::default());
        alive.clear();
        alive.extend(0..weights.len());
        if filters.is_empty() {
            for tile in 0..weights.len() {
                tiles[tile] = P::start(&weights[tile], &totals[tile]);
            }
        }

        for (position, &filter) in filters.iter().enumerate() {
            let filter = &query.filters[filter];
            let factor = &block.factors[block
                .slot(filter.column)
                .expect("the block was chosen for it")];
            let segments = &query.bins[filter.bins.clone()];
            let has_partial = segments.iter().any(|segment| !segment.is_whole());
            // Only the sums of living tiles are read, so only those need clearing.
            for &tile in alive.iter() {
                whole[tile] = Aligned::default();
                if has_partial {
                    partial[tile] = Aligned::default();
                }
            }
            let mut rows = Rows {
                whole,
                partial,
                deferred: [None; DEFERRED_ROWS],
                share: None,
            };
            for segment in segments {
                rows.share = (!segment.is_whole()).then_some(segment.share as f32);
                factor.sum_rows(segment.range(), &block.totals, &mut rows);
            }

            let mut survivors = 0;
            for index in 0..alive.len() {
                let tile = alive[index];
                let mut product = match position {
                    0 => P::start(&weights[tile], &totals[tile]),
                    _ => tiles[tile],
                };
                let mut whole = rows.whole[tile].0;
                let mut partial = if has_partial {
                    rows.partial[tile].0
                } else {
                    [0.0; TILE]
                };
                for row in &rows.deferred {
                    let Some(row) = row else { break };
                    row.add_to(&mut whole, &mut partial, tile);
                }
                let partial = has_partial.then_some(&partial);
                let is_alive =
                    product.multiply(&whole, partial, &totals[tile], filter_bit(position));
                (tiles[tile], alive[survivors]) = (product, tile);
                survivors += usize::from(is_alive);
            }
            alive.truncate(survivors);
            if alive.is_empty() {
                break;
            }
        }
        self
    }

    #[inline(always)]
    fn mass(&self, tiles: &[impl Product]) -> f64 {
        let mut mass = 0.0;
        for &tile in &self.alive {
            mass += tiles[tile].mass();
        }
        mass
    }
}

/// The difference of two checkpoints, and its share if it is a partly covered bin.
#[derive(Clone, Copy)]
struct DenseRow<'a> {
    upper: &'a [[u32; TILE]],
    lower: &'a [[u32; TILE]],
    share: Option<f32>,
}

impl DenseRow<'_> {
    #[inline(always)]
    fn add_to(&self, whole: &mut [u32; TILE], partial: &mut [f32; TILE], tile: usize) {
        let (upper, lower) = (
            &self.upper[tile],
            self.lower.get(tile).unwrap_or(&[0; TILE]),
        );
        match self.share {
            None => {
                for lane in 0..TILE {
                    whole[lane] = whole[lane].wrapping_add(upper[lane].wrapping_sub(lower[lane]));
                }
            }
            Some(share) => {
                for lane in 0..TILE {
                    partial[lane] += share * signed(upper[lane].wrapping_sub(lower[lane])) as f32;
                }
            }
        }
    }
}

/// One filter's rows of a factor. Integer sums may wrap on the way, and are exact at the end.
struct Rows<'a> {
    whole: &'a mut [Aligned<u32>],
    partial: &'a mut [Aligned<f32>],
    deferred: [Option<DenseRow<'a>>; DEFERRED_ROWS],
    /// The selected share of the bin being added, or `None` for whole bins.
    share: Option<f32>,
}

impl<'a> RowSink<'a> for Rows<'a> {
    #[inline(always)]
    fn add_dense(&mut self, upper: &'a [u32], lower: &'a [u32]) {
        let row = DenseRow {
            upper: upper.as_chunks().0,
            lower: lower.as_chunks().0,
            share: self.share,
        };
        match self.deferred.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = Some(row),
            None => {
                for tile in 0..row.upper.len() {
                    row.add_to(&mut self.whole[tile].0, &mut self.partial[tile].0, tile);
                }
            }
        }
    }

    #[inline(always)]
    fn add_sparse(&mut self, entries: &[[u16; 2]], negated: bool) {
        match (self.share, negated) {
            (Some(share), _) => scatter(self.partial, entries, |sum, rows| {
                sum + share * f32::from(rows)
            }),
            (None, false) => scatter(self.whole, entries, |sum, rows| {
                sum.wrapping_add(rows.into())
            }),
            (None, true) => scatter(self.whole, entries, |sum, rows| {
                sum.wrapping_sub(rows.into())
            }),
        }
    }
}

#[inline(always)]
fn scatter<T: Copy>(sums: &mut [Aligned<T>], entries: &[[u16; 2]], add: impl Fn(T, u16) -> T) {
    let mut add = |&[component, rows]: &[u16; 2]| {
        let sum = &mut sums[usize::from(component) / TILE].0[usize::from(component) % TILE];
        *sum = add(*sum, rows);
    };
    let (lines, rest) = entries.as_chunks::<16>();
    for (index, line) in lines.iter().enumerate() {
        prefetch_index::prefetch_index(lines, index + 8);
        line.iter().for_each(&mut add);
    }
    rest.iter().for_each(add);
}
