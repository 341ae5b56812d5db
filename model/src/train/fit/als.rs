//! The paper's solver: alternating least squares, kept non-negative by updating one column of a
//! factor at a time (Cichocki and Phan's HALS). Sums run over the non-empty cells and over Gram
//! matrices, so the dense tensor is never built.

use ndarray::{Array1, Array2, Axis as Dimension, Zip};
use rayon::prelude::*;

use super::axis::Axis;
use super::decomposition::{Decomposition, Entry, least_bytes};
use crate::block;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::tensor::{Cells, count};

/// A block gets as many sweeps as fit in `SMALL_WORK` multiplications, within these limits.
const MIN_SWEEPS: usize = 12;
const MAX_SWEEPS: usize = 400;
const SMALL_WORK: usize = 20_000_000;
/// A warm start takes `1 / WARM_DIVISOR` of the sweeps.
const WARM_DIVISOR: usize = 4;
/// The budget of multiplications for a whole model, when the options give no rank.
const WORK: f64 = 6e10;
/// What each component's factor columns sum to once they are stored as integers.
const TOTAL: u32 = 1 << 20;
/// No factor entry may fall below this share of its starting value. Least squares would otherwise
/// zero small cells, and rows that exist would be estimated at zero.
const FLOOR: f64 = 1e-3;

/// The highest rank whose dense factors fit in `bytes`, and whose fitting does in `memory_bytes`.
pub(crate) fn affordable_rank(axes: &[Axis], bytes: usize, memory_bytes: usize) -> usize {
    let bins: usize = axes.iter().map(|axis| axis.dictionary.bins()).sum();
    let entries = bins + axes.len() * block::spilled_entries(TOTAL.into());
    let each = block::component_bytes(entries) + 2 * (3 + bins);
    let stored = bytes.saturating_sub(least_bytes(axes, 0, 0)) / each;
    let numbers = memory_bytes / size_of::<f64>() / 2;
    stored
        .min((numbers / (axes.len() + 2)).isqrt())
        .min(numbers / (4 * bins))
}

/// The rank at which fitting `blocks` blocks of this size stays within [`WORK`].
pub(crate) fn quick_rank(cells: &Cells, blocks: usize) -> usize {
    let each = (MIN_SWEEPS * cells.fields.len().pow(2) * cells.len() * blocks) as f64;
    ((WORK / each) as usize).clamp(1, 512)
}

pub(crate) struct Als<'a> {
    cells: &'a Cells,
    axes: &'a [Axis<'a>],
    monitor: &'a dyn Monitor,
    /// Bins by components, each column summing to one.
    factors: Vec<Array2<f64>>,
    weights: Array1<f64>,
    floors: Vec<Array2<f64>>,
    is_warm: bool,
}

impl<'a> Als<'a> {
    /// `start` must give every cell some mass.
    pub fn new(
        cells: &'a Cells,
        axes: &'a [Axis<'a>],
        start: &Decomposition,
        monitor: &'a dyn Monitor,
    ) -> Self {
        let weights = Array1::from(start.weights.clone());
        let factor = |(axis, entries): (&Axis, &Vec<Entry>)| {
            let mut factor = Array2::zeros((axis.dictionary.bins(), weights.len()));
            for entry in entries {
                let component = usize::from(entry.component);
                factor[(entry.bin.into(), component)] =
                    f64::from(entry.rows) / f64::from(start.totals[component]);
            }
            factor
        };
        let factors: Vec<_> = axes.iter().zip(&start.factors).map(factor).collect();
        Self {
            floors: factors.iter().map(|f| f * &weights * FLOOR).collect(),
            cells,
            axes,
            monitor,
            factors,
            weights,
            is_warm: false,
        }
    }

    /// Continues from an earlier fit's factor for `slot`, given as (bin, component, share).
    pub fn resume(&mut self, slot: usize, earlier: impl Iterator<Item = (usize, usize, f64)>) {
        self.is_warm = true;
        // Keep some of the new starting factor, so that values absent from the earlier fit get
        // mass.
        let factor = &mut self.factors[slot];
        *factor *= 0.25;
        earlier.for_each(|(bin, component, share)| factor[(bin, component)] += share);
        *factor /= &factor.sum_axis(Dimension(0));
    }

    pub fn solve(mut self) -> Result<Decomposition> {
        let rank = self.weights.len();
        let bins: usize = self.factors.iter().map(Array2::nrows).sum();
        let each = rank * (self.axes.len().pow(2) * self.cells.len() + bins * rank);
        let sweeps = (SMALL_WORK / each).clamp(MIN_SWEEPS, MAX_SWEEPS);
        let sweeps = if self.is_warm {
            sweeps / WARM_DIVISOR
        } else {
            sweeps
        };
        let mut grams = Vec::new();
        for factor in &self.factors {
            grams.push(self.gram(factor)?);
        }
        for slot in (0..self.axes.len()).cycle().take(sweeps * self.axes.len()) {
            let mut gram = Array2::ones(grams[slot].raw_dim());
            for other in (0..grams.len()).filter(|&other| other != slot) {
                gram *= &grams[other];
            }
            self.update(slot, &gram)?;
            grams[slot] = self.gram(&self.factors[slot])?;
        }
        Ok(Decomposition {
            error: self.error()?,
            factors: self.factors.iter().map(quantise).collect(),
            totals: vec![TOTAL; self.weights.len()],
            weights: self.weights.to_vec(),
        })
    }

    /// AᵀA, a band at a time so that it can be cancelled.
    fn gram(&self, factor: &Array2<f64>) -> Result<Array2<f64>> {
        let mut gram = Array2::zeros((factor.ncols(), factor.ncols()));
        let bands = factor.axis_chunks_iter(Dimension(1), 64);
        for (band, mut rows) in bands.zip(gram.axis_chunks_iter_mut(Dimension(0), 64)) {
            self.monitor.check()?;
            rows.assign(&band.t().dot(factor));
        }
        Ok(gram)
    }

    /// Solves for one factor, scaled by the weights, with the other factors fixed. Then normalises
    /// it, which gives the new weights.
    fn update(&mut self, slot: usize, gram: &Array2<f64>) -> Result<()> {
        let mut by_bin = vec![Vec::new(); self.factors[slot].nrows()];
        for (index, cell) in self.cells.iter().enumerate() {
            by_bin[self.axes[slot].bin(cell)].push(index as u32);
        }
        // A factor's rows are independent least-squares problems.
        let solve = |(bin, cells): (usize, Vec<u32>)| {
            let mut target = Array1::zeros(self.weights.len());
            let mut product = target.clone();
            for index in cells {
                self.monitor.check()?;
                let cell = self.cells.get(index as usize);
                product.fill(count(cell) as f64);
                self.multiply_rows(&mut product, cell, Some(slot));
                target += &product;
            }
            self.monitor.check()?;
            let mut row = &self.factors[slot].row(bin) * &self.weights;
            for (component, gram) in gram.rows().into_iter().enumerate() {
                let step = (target[component] - gram.dot(&row)) / gram[component].max(1e-300);
                row[component] = (row[component] + step).max(self.floors[slot][(bin, component)]);
            }
            Ok(row)
        };
        let rows: Vec<_> =
            (by_bin.into_par_iter().enumerate().map(solve)).collect::<Result<_>>()?;
        let factor = &mut self.factors[slot];
        (factor.rows_mut().into_iter().zip(&rows)).for_each(|(mut old, new)| old.assign(new));
        self.weights = factor.sum_axis(Dimension(0));
        *factor /= &self.weights;
        Ok(())
    }

    fn multiply_rows(&self, product: &mut Array1<f64>, cell: &[u64], skipped: Option<usize>) {
        for (slot, (axis, factor)) in self.axes.iter().zip(&self.factors).enumerate() {
            if Some(slot) != skipped {
                Zip::from(&mut *product)
                    .and(factor.row(axis.bin(cell)))
                    .for_each(|p, a| *p *= a);
            }
        }
    }

    fn error(&self) -> Result<f64> {
        let (rows, mass) = (self.cells.rows() as f64, self.weights.sum());
        let mut product = self.weights.clone();
        let mut placed = 0.0;
        for cell in self.cells.iter() {
            self.monitor.check()?;
            product.assign(&self.weights);
            self.multiply_rows(&mut product, cell, None);
            placed += (product.sum() / mass).min(count(cell) as f64 / rows);
        }
        Ok((1.0 - placed).max(0.0))
    }
}

/// Rounds each column to integers that sum to [`TOTAL`], and no positive share to zero.
fn quantise(factor: &Array2<f64>) -> Vec<Entry> {
    let mut entries: Vec<Entry> = Vec::new();
    for (component, column) in factor.columns().into_iter().enumerate() {
        let positive = || column.iter().enumerate().filter(|(_, share)| **share > 0.0);
        let spare = f64::from(TOTAL) - positive().count() as f64;
        let first = entries.len();
        entries.extend(positive().map(|(bin, share)| Entry {
            bin: bin as u16,
            component: component as u16,
            rows: 1 + (share * spare) as u32,
        }));
        let sum: u32 = entries[first..].iter().map(|entry| entry.rows).sum();
        if let Some(largest) = entries[first..].iter_mut().max_by_key(|entry| entry.rows) {
            largest.rows = largest.rows + TOTAL - sum;
        }
    }
    entries
}
