//! A fitted block, laid out flat so that it is evaluated where it is stored.

mod factor;
mod kept_cells;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

pub(crate) use factor::{Factor, RowSink, spilled_entries};
pub(crate) use kept_cells::{KeptCells, LANES, Lanes, MAX_KEPT_COLUMNS, Slices, width};

use crate::columns::Dictionary;
use crate::error::{FormatError, ensure};
use crate::fit::{Axis, Decomposition, tree};
use crate::format::{Arrays, PART_BYTES};

/// Components that are evaluated together. A block pads its arrays with weightless ones to fill
/// its last tile.
pub(crate) const TILE: usize = 32;

/// The CP decomposition of some columns' joint distribution.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Block<'a> {
    /// Sorted, with a factor each.
    pub(crate) columns: Vec<usize>,
    #[serde(skip)]
    pub(crate) factors: Vec<Factor<'a>>,
    rank: usize,
    pub(crate) kept: Option<KeptCells<'a>>,
    pub(crate) importance: f64,
    pub(crate) exact: bool,
    pub(crate) fit_error: f64,
    /// The sum of the weights.
    pub(crate) mass: f64,
    /// What a combination missing from the block may hold of the table; zero unless sampled.
    pub(crate) unseen_share: f64,
    #[serde(skip)]
    pub(crate) weights: Cow<'a, [f32]>,
    #[serde(skip)]
    pub(crate) totals: Cow<'a, [u32]>,
    /// Only a warm start reads this.
    #[serde(skip)]
    pub(crate) tree: Cow<'a, [u16]>,
}

/// The bytes of one component with `entries` non-zeros.
pub(crate) fn component_bytes(entries: usize) -> usize {
    8 + 4 * entries
}

/// The size of a block with no checkpoints, cells or tree.
pub(crate) fn least_bytes(axes: &[Axis], rank: usize, entries: usize) -> usize {
    let rows: usize = axes.iter().map(|axis| axis.dictionary.bins() + 2).sum();
    (1 + axes.len()) * PART_BYTES + (rank + TILE) * component_bytes(0) + 4 * (rows + entries)
}

impl Block<'static> {
    /// Lays `decomposition` out, with as many checkpoints as `bytes` leaves room for.
    pub(crate) fn new(
        axes: &[Axis],
        decomposition: Decomposition,
        tree: &[u16],
        bytes: usize,
    ) -> Self {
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
        let mut block = Self {
            columns: axes.iter().map(|axis| axis.field.column).collect(),
            rank,
            fit_error: error,
            mass: weights.iter().sum(),
            weights: weights.iter().map(|&weight| weight as f32).collect(),
            totals: totals.into(),
            tree: tree.to_vec().into(),
            ..Self::default()
        };
        for spacing in [1, 2, 4, 16, usize::MAX] {
            block.factors.clear();
            let factor = |(axis, entries): (&Axis, &Vec<_>)| {
                Factor::new(entries, axis.dictionary.bins(), padded, spacing)
            };
            (block.factors).extend(axes.iter().zip(&factors).map(factor));
            if block.size_bytes() <= bytes {
                break;
            }
        }
        block
    }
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
            // One at a time, so that a damaged count allocates no more than there are arrays for.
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
            (1..=crate::MAX_RANK).contains(&rank)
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
