//! One block's answer to a spread: the marginal, on one column, of the rows that pass the filters.
//!
//! The filters give each component a mass, as in an estimate. A weighted column multiplies that by
//! the mean weight of the component's passing rows. The masses times the column's factor are the
//! marginal. That supposes the columns independent within a component, so where the rows are few,
//! kept cells are counted instead.

use pulp::{Simd, WithSimd};

use super::live::Live;
use super::query::Query;
use super::reconstruction::{Reconstruction, Sums};
use super::tile::{ALWAYS_UNCERTAIN, FilterBits, RowsTile, filter_bit, signed, sum};
use super::weights::BinWeights;
use crate::block::{Block, Factor, KeptCells, LANES, TILE};
use crate::columns::{Dictionary, Segment};

/// The components in doubt are all counted if that tests at most this many chunks of cells, and is
/// expected to place at most this many cells in their bins. Otherwise none is: a sample would give
/// a rougher shape than the decomposition does.
const MAX_CHUNKS: u32 = 256;
const MAX_PLACED: f64 = 1024.0;
/// The chunks that are worth testing for a join, if a filter takes only a part of each of its bins.
/// The decomposition then gives one value the keys of all its bin's values, and the join multiplies
/// that error by those keys' rows. A bin's rows lie in many components, each at least a chunk.
const MAX_CHUNKS_WITHIN_BINS: u32 = 2048;
/// How many components ahead cells are prefetched.
const LOOKAHEAD: usize = 2;

pub(super) struct Question<'a> {
    pub dictionaries: &'a [Dictionary<'a>],
    pub block: &'a Block<'a>,
    pub query: &'a Query,
    pub column: usize,
    /// Whether `column` holds a key's classes.
    pub is_for_join: bool,
    /// Positions in `query`, with those of all the filters on `column` and on `weighted`.
    pub filters: &'a [usize],
    pub weights: &'a BinWeights,
    /// Positions in `weights`.
    pub weighted: &'a [usize],
    /// Whether the reconstruction already holds the product of `filters` in `block`.
    pub is_multiplied: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Answer {
    /// The rows that pass the filters, unweighted, in the units of the block's mass.
    pub mass: f64,
    pub is_counted: bool,
}

#[derive(Default)]
pub(super) struct Marginal {
    live: Live,
    /// The components in doubt that have kept cells.
    countable: Vec<usize>,
    /// The slots that counting reads, starting with those of the weighted columns.
    slots: Vec<usize>,
    weighted_rows: Vec<[f64; TILE]>,
    passing_rows: Vec<RowsTile>,
    sums: Sums,
}

impl Marginal {
    /// Fills `shares` with the weighted mass in each bin.
    pub fn answer(
        &mut self,
        reconstruction: &mut Reconstruction,
        question: &Question,
        shares: &mut Vec<f64>,
    ) -> Answer {
        shares.clear();
        shares.resize(question.dictionaries[question.column].bins(), 0.0);
        if !question.is_multiplied {
            reconstruction.multiply(question.block, question.query, question.filters);
        }
        reconstruction.instructions.dispatch(Job {
            scratch: self,
            reconstruction,
            question,
            shares,
        })
    }
}

struct Job<'a> {
    scratch: &'a mut Marginal,
    reconstruction: &'a mut Reconstruction,
    question: &'a Question<'a>,
    shares: &'a mut [f64],
}

impl WithSimd for Job<'_> {
    type Output = Answer;

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> Answer {
        let Self {
            scratch,
            reconstruction,
            question,
            shares,
        } = self;
        let Question { block, weights, .. } = question;
        scratch.load_masses(reconstruction, block);
        let mut answer = Answer {
            mass: 0.0,
            is_counted: block.exact,
        };
        if let Some(kept) = &block.kept
            && !block.exact
            && let Some(are_all_kept) = scratch.mark_countable(reconstruction, kept, question)
        {
            answer.mass = scratch.count(reconstruction, kept, question, shares);
            answer.is_counted = are_all_kept && block.unseen_share == 0.0;
        }
        scratch.live.settle();
        if scratch.live.tiles.is_empty() {
            return answer;
        }
        answer.mass += scratch.live.total();

        for &weighted in question.weighted {
            let column = weights.column(weighted);
            let (everything, factor) = question.axis(column);
            let bins = question.selected_bins(column, &everything);
            scratch.divide_by_passing_rows(question, column);
            let Marginal {
                live,
                weighted_rows,
                ..
            } = scratch;
            live.scatter(
                factor,
                &block.totals,
                bins,
                weights.of_bin(weighted),
                weighted_rows,
            );
            for &tile in &live.tiles {
                for (value, rows) in live.values[tile].iter_mut().zip(&weighted_rows[tile]) {
                    *value *= rows;
                }
            }
            live.settle();
        }
        let (everything, factor) = question.axis(question.column);
        let bins = question.selected_bins(question.column, &everything);
        scratch.divide_by_passing_rows(question, question.column);
        scratch.live.gather(factor, &block.totals, bins, shares);
        answer
    }
}

impl Question<'_> {
    fn slot(&self, column: usize) -> usize {
        (self.block.slot(column)).expect("the block was chosen for it")
    }

    /// All of a column's bins, and its factor.
    fn axis(&self, column: usize) -> (Segment, &Factor<'_>) {
        let everything = Segment::new(0..self.dictionaries[column].bins(), 1.0);
        (everything, &self.block.factors[self.slot(column)])
    }

    fn selected_bins<'s>(&'s self, column: usize, everything: &'s Segment) -> &'s [Segment] {
        match self.query.filter_on(column) {
            Some(filter) => &self.query.bins[self.query.filters[filter].bins.clone()],
            None => std::slice::from_ref(everything),
        }
    }

    fn max_chunks(&self) -> u32 {
        let is_within_bins = |&filter: &usize| {
            let bins = &self.query.bins[self.query.filters[filter].bins.clone()];
            bins.iter().all(|segment| !segment.is_whole())
        };
        if self.is_for_join && self.filters.iter().any(is_within_bins) {
            MAX_CHUNKS_WITHIN_BINS
        } else {
            MAX_CHUNKS
        }
    }

    /// The bits of `cut_by` that leave a component's shape in doubt. A filter on whole bins of the
    /// column itself does not: the factor tells which rows it takes.
    fn doubtful_cuts(&self) -> FilterBits {
        let is_own = |&filter: &usize| self.query.filters[filter].column == self.column;
        !self.filters.iter().position(is_own).map_or(0, filter_bit) | ALWAYS_UNCERTAIN
    }
}

impl Marginal {
    #[inline(always)]
    fn load_masses(&mut self, reconstruction: &Reconstruction, block: &Block) {
        let live = &mut self.live;
        live.reset(
            block.weights.len() / TILE,
            reconstruction.alive().iter().copied(),
        );
        for &tile in &live.tiles {
            live.values[tile] = match block.exact {
                true => reconstruction.exact_tiles[tile].counts(),
                false => reconstruction.tiles[tile].wide_masses(),
            };
        }
    }

    /// Marks the components to count. Returns whether they are all those in doubt, or `None` if
    /// they are too many.
    #[inline(always)]
    fn mark_countable(
        &mut self,
        reconstruction: &Reconstruction,
        kept: &KeptCells,
        question: &Question,
    ) -> Option<bool> {
        let (cuts, is_weighted) = (question.doubtful_cuts(), !question.weighted.is_empty());
        let (terms, max_chunks) = (question.query.terms, question.max_chunks());
        let (mut chunks, mut placed, mut unkept) = (0_u64, 0.0, 0);
        self.countable.clear();
        for &index in &self.live.tiles {
            let tile = &reconstruction.tiles[index];
            let cells = &kept.cell_counts.as_chunks::<TILE>().0[index];
            let (mut bits, mut passing, mut tile_chunks) = (0_u32, [0.0_f32; TILE], 0);
            for lane in 0..TILE {
                let is_in_doubt =
                    (tile.masses[lane] > 0.0) & (is_weighted | (tile.cut_by[lane] & cuts != 0));
                let cells_in_doubt = if is_in_doubt { cells[lane] } else { 0 };
                bits |= if cells_in_doubt > 0 { 1 << lane } else { 0 };
                unkept |= u32::from(is_in_doubt & (cells[lane] == 0));
                tile_chunks += cells_in_doubt.div_ceil(LANES as u32);
                passing[lane] = tile.masses[lane].min(signed(cells_in_doubt) as f32);
            }
            chunks += u64::from(tile_chunks);
            placed += sum(passing);
            if chunks > u64::from(max_chunks / terms) || placed > MAX_PLACED / f64::from(terms) {
                return None;
            }
            while bits != 0 {
                (self.countable).push(index * TILE + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
        Some(unkept == 0)
    }

    /// Moves the marked components from `live` to `shares`, cell by cell. Returns their rows.
    #[inline(always)]
    fn count(
        &mut self,
        reconstruction: &mut Reconstruction,
        kept: &KeptCells,
        question: &Question,
        shares: &mut [f64],
    ) -> f64 {
        let Question {
            block,
            query,
            weights,
            ..
        } = question;
        let Reconstruction {
            tiles, refinement, ..
        } = reconstruction;
        refinement.set_filters(block, query, question.filters);
        let slot = question.slot(question.column);
        // Only a damaged model has a code past the last.
        let bin_of = |column: usize, code: u32| {
            let dictionary = &question.dictionaries[column];
            dictionary.bin_of((code as usize).min(dictionary.codes() - 1))
        };
        let mut mass = 0.0;
        let filtered = question.filters.iter().map(|&f| query.filters[f].column);
        let weighted = question.weighted.iter().map(|&w| weights.column(w));
        self.slots.clear();
        (self.slots).extend(weighted.chain(filtered).map(|column| question.slot(column)));
        self.slots.extend([slot, block.columns.len()]);
        for &component in &self.countable {
            (self.slots.iter()).for_each(|&slot| kept.prefetch_layout(slot, component));
        }
        for (index, &component) in self.countable.iter().enumerate() {
            if let Some(&later) = self.countable.get(index + LOOKAHEAD) {
                (self.slots.iter()).for_each(|&slot| kept.slices(slot, later).prefetch());
            }
            let (tile, lane) = (component / TILE, component % TILE);
            self.live.values[tile][lane] = 0.0;
            let codes = kept.slices(slot, component);
            let counts = kept.slices(block.columns.len(), component);
            refinement.for_each_match(
                kept,
                component,
                tiles[tile].cut_by[lane],
                &query.codes,
                #[inline(always)]
                |cell, share| {
                    let mut rows = share * f64::from(counts.value(cell));
                    mass += rows;
                    for (&weighted, &slot) in question.weighted.iter().zip(&self.slots) {
                        let column = weights.column(weighted);
                        let code = kept.slices(slot, component).value(cell);
                        rows *= weights.of_bin(weighted)[bin_of(column, code)];
                    }
                    shares[bin_of(question.column, codes.value(cell))] += rows;
                },
            );
        }
        mass
    }

    /// Divides each component's value by its rows that pass the filter on `column`, or by all its
    /// rows if there is no such filter.
    #[inline(always)]
    fn divide_by_passing_rows(&mut self, question: &Question, column: usize) {
        let Question { block, query, .. } = question;
        let filter = query.filter_on(column);
        if let Some(filter) = filter {
            (self.sums).multiply(&mut self.passing_rows, block, query, &[filter]);
        }
        for &tile in &self.live.tiles {
            let values = &mut self.live.values[tile];
            let rows = match filter {
                Some(_) => self.passing_rows[tile],
                None => RowsTile::whole(&block.totals.as_chunks().0[tile]),
            };
            for (value, rows) in values.iter_mut().zip(rows.0) {
                *value = if rows > 0.0 { *value / rows } else { 0.0 };
            }
        }
    }
}
