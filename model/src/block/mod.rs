//! A fitted block, laid out flat so that it is evaluated where it is stored.

mod factor;
mod kept_cells;
pub(crate) mod tree;

use std::borrow::Cow;

pub(crate) use factor::{Factor, Gap, MAX_ENTRY_ROWS, RowSink, TILE, spilled_entries};
pub(crate) use kept_cells::{KeptCells, LANES, Lanes, MAX_KEPT_COLUMNS, Slices, width};

use crate::arrays::{Arrays, PART_BYTES};
use crate::columns::Dictionary;
use crate::error::{FormatError, ensure};
use crate::options::MAX_RANK;

/// The CP decomposition of some columns' joint distribution.
#[derive(Debug, Clone, Default)]
pub struct Block<'a> {
    /// Sorted. A column's position here is its slot, which also indexes `factors`.
    pub(crate) columns: Vec<usize>,
    pub(crate) factors: Vec<Factor<'a>>,
    pub(crate) rank: usize,
    pub(crate) kept: Option<KeptCells<'a>>,
    pub(crate) importance: f64,
    pub(crate) exact: bool,
    pub(crate) fit_error: f64,
    /// The sum of the weights.
    pub(crate) mass: f64,
    /// The share of the table assumed for a combination that the sample missed; zero if the block
    /// was fitted to all rows.
    pub(crate) unseen_share: f64,
    pub(crate) weights: Cow<'a, [f32]>,
    pub(crate) totals: Cow<'a, [u32]>,
    /// The splits that made the components, as [`tree`] reads them. Only a warm start needs them.
    pub(crate) tree: Cow<'a, [u16]>,
}

/// The bytes of one component with `entries` non-zeros.
pub(crate) fn component_bytes(entries: usize) -> usize {
    8 + 4 * entries
}

impl<'a> Block<'a> {
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The mean correlation of its columns (the paper's Algorithm 1).
    pub fn importance(&self) -> f64 {
        self.importance
    }

    /// Whether it counts every conjunction of its columns' values exactly.
    pub fn is_exact(&self) -> bool {
        self.exact
    }

    /// The share of rows that the decomposition puts in the wrong cell.
    pub fn fit_error(&self) -> f64 {
        self.fit_error
    }

    /// Cells kept beside the decomposition, to count small results exactly.
    pub fn kept_cells(&self) -> usize {
        self.kept.as_ref().map_or(0, KeptCells::len)
    }

    pub fn size_bytes(&self) -> usize {
        PART_BYTES
            + self.weights.len() * component_bytes(0)
            + size_of_val(&*self.tree)
            + self.factors.iter().map(Factor::size_bytes).sum::<usize>()
            + self.kept.as_ref().map_or(0, KeptCells::size_bytes)
    }

    #[inline]
    pub(crate) fn slot(&self, column: usize) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    pub(crate) fn arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        arrays.visit(&mut self.weights)?;
        arrays.visit(&mut self.totals)?;
        arrays.visit(&mut self.tree)?;
        for slot in 0..self.columns.len() {
            // Factors are added one at a time, so that a damaged column count runs out of arrays
            // before it can allocate much.
            if slot == self.factors.len() {
                self.factors.push(Factor::default());
            }
            self.factors[slot].arrays(arrays)?;
        }
        self.kept.iter_mut().try_for_each(|k| k.arrays(arrays))
    }

    pub(crate) fn validate(&self, dictionaries: &[Dictionary]) -> Result<(), FormatError> {
        let (rank, padded) = (self.rank, self.weights.len());
        ensure(
            self.columns.is_sorted_by(|a, b| a < b)
                && self.columns.last().is_some_and(|&c| c < dictionaries.len()),
            "block",
        )?;
        ensure(
            (1..=MAX_RANK).contains(&rank)
                && (padded, self.totals.len()) == (rank.next_multiple_of(TILE), padded)
                && (self.totals.iter()).all(|&total| (1..1 << 31).contains(&total))
                && self.weights.iter().all(|w| (0.0..1e30).contains(w))
                && (1e-30..1e30).contains(&self.mass)
                && (0.0..=1.0).contains(&self.unseen_share),
            "weight",
        )?;
        let dictionary = |slot: usize| &dictionaries[self.columns[slot]];
        for (slot, factor) in self.factors.iter().enumerate() {
            factor.validate(dictionary(slot).bins(), &self.totals)?;
        }
        let is_sound = |(made, (component, rule)): (usize, (usize, tree::Rule))| {
            component <= made
                && made + 1 < rank
                && rule.slot < self.columns.len()
                && (rule.flips.iter()).all(|&f| usize::from(f) <= dictionary(rule.slot).codes())
        };
        ensure(tree::splits(&self.tree).enumerate().all(is_sound), "split")?;
        (self.kept.iter()).try_for_each(|kept| kept.validate(self.columns.len(), padded))
    }
}
