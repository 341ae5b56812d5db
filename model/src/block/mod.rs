//! A fitted block, laid out flat so that it is evaluated where it is stored.

mod factor;
mod kept_cells;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

pub(crate) use factor::{Factor, spilled_entries};
pub(crate) use kept_cells::{KeptCells, LANES, Lanes, MAX_KEPT_COLUMNS, Slices, width};

use crate::columns::Dictionary;
use crate::error::{FormatError, ensure};
use crate::fit::{Axis, Decomposition, tree};
use crate::format::{Arrays, PART_BYTES};

/// The CP decomposition of some columns' joint distribution.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Block<'a> {
    /// Sorted, with a factor each.
    pub(crate) columns: Vec<usize>,
    pub(crate) factors: Vec<Factor<'a>>,
    pub(crate) kept: Option<KeptCells<'a>>,
    pub(crate) importance: f64,
    pub(crate) exact: bool,
    pub(crate) fit_error: f64,
    /// The sum of the weights.
    pub(crate) mass: f64,
    /// What a combination missing from the block may hold of the table; zero unless sampled.
    pub(crate) unseen_share: f64,
    #[serde(skip)]
    pub(crate) weights: Cow<'a, [f64]>,
    #[serde(skip)]
    pub(crate) totals: Cow<'a, [u32]>,
    #[serde(skip)]
    pub(crate) inverse_totals: Cow<'a, [f64]>,
    /// Only a warm start reads this.
    #[serde(skip)]
    pub(crate) tree: Cow<'a, [u16]>,
}

/// The bytes of one component with `entries` non-zeros.
pub(crate) fn component_bytes(entries: usize) -> usize {
    20 + 4 * entries
}

/// The size of a block with no checkpoints, cells or tree.
pub(crate) fn least_bytes(axes: &[Axis], rank: usize, entries: usize) -> usize {
    let rows: usize = axes.iter().map(|axis| axis.dictionary.bins() + 2).sum();
    (1 + axes.len()) * PART_BYTES + rank * component_bytes(0) + 4 * (rows + entries)
}

impl Block<'static> {
    /// Lays `decomposition` out, with as many checkpoints as `bytes` leaves room for.
    pub(crate) fn new(
        axes: &[Axis],
        decomposition: Decomposition,
        tree: &[u16],
        bytes: usize,
    ) -> Self {
        let Decomposition { totals, .. } = &decomposition;
        let mut block = Self {
            columns: axes.iter().map(|axis| axis.field.column).collect(),
            fit_error: decomposition.error,
            mass: decomposition.weights.iter().sum(),
            inverse_totals: totals.iter().map(|&t| 1.0 / f64::from(t)).collect(),
            weights: decomposition.weights.clone().into(),
            totals: totals.clone().into(),
            tree: tree.to_vec().into(),
            ..Self::default()
        };
        for spacing in [1, 2, 4, 16, usize::MAX] {
            block.factors.clear();
            let factor = |(axis, entries): (&Axis, &Vec<_>)| {
                Factor::new(entries, axis.dictionary.bins(), totals.len(), spacing)
            };
            (block.factors).extend(axes.iter().zip(&decomposition.factors).map(factor));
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
        self.weights.len()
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
            + self.rank() * component_bytes(0)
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
        arrays.visit(&mut self.inverse_totals)?;
        arrays.visit(&mut self.tree)?;
        self.factors.iter_mut().try_for_each(|f| f.arrays(arrays))?;
        self.kept.iter_mut().try_for_each(|k| k.arrays(arrays))
    }

    pub(crate) fn validate(&self, dictionaries: &[Dictionary]) -> Result<(), FormatError> {
        let rank = self.rank();
        ensure(
            self.columns.is_sorted_by(|a, b| a < b)
                && self.columns.last().is_some_and(|&c| c < dictionaries.len())
                && self.factors.len() == self.columns.len(),
            "block",
        )?;
        ensure(
            (1..=crate::MAX_RANK).contains(&rank)
                && (self.totals.len(), self.inverse_totals.len()) == (rank, rank)
                && (self.totals.iter().zip(&*self.inverse_totals))
                    .all(|(&total, &inverse)| total > 0 && inverse == 1.0 / f64::from(total))
                && self.weights.iter().all(|w| (0.0..1e30).contains(w))
                && (1e-30..1e30).contains(&self.mass)
                && (0.0..=1.0).contains(&self.unseen_share),
            "weight",
        )?;
        let dictionary = |slot: usize| &dictionaries[self.columns[slot]];
        for (slot, factor) in self.factors.iter().enumerate() {
            factor.validate(dictionary(slot).bins(), rank)?;
        }
        let is_sound = |(made, (component, rule)): (usize, (usize, tree::Rule))| {
            component <= made
                && made + 1 < rank
                && rule.slot < self.columns.len()
                && (rule.flips.iter()).all(|&f| usize::from(f) <= dictionary(rule.slot).codes())
        };
        ensure(tree::splits(&self.tree).enumerate().all(is_sound), "split")?;
        (self.kept.iter()).try_for_each(|kept| kept.validate(self.columns.len(), rank))
    }
}
