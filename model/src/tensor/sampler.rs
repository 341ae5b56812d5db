//! Counts cells in bounded memory, by adaptive sample-and-hold (Cohen, Duffield and others).
//!
//! A row opens a cell only by chance, but every later row of an open cell is counted, so large
//! cells stay nearly exact. The chance is higher for a row that holds a rare value.

use super::cells::{Cells, Field, count};
use super::counter::{BATCH, Counter};
use crate::error::Result;
use crate::monitor::Monitor;

/// Bytes of hash index for each cell, at the hash table's lowest load.
const INDEX_BYTES: usize = 12;
const MIN_CELLS: usize = 256;
const MAX_KEPT: f64 = 0.85;
const EARLY_CELLS: usize = 1 << 18;

pub(crate) struct Sampler<'a> {
    counter: Counter,
    /// The keys of the rows that are yet to be counted.
    waiting: Vec<u64>,
    /// For each column and code, how many rows hold it.
    rows_per_code: &'a [Vec<f32>],
    capacity: usize,
    /// A row opens a new cell with probability `rate / sqrt_rarest_rows`. `None` until the cells
    /// first exceed `capacity`; until then every row is counted.
    rate: Option<f64>,
    random: fastrand::Rng,
}

impl<'a> Sampler<'a> {
    pub fn new(columns: &[usize], rows_per_code: &'a [Vec<f32>], memory_bytes: usize) -> Self {
        let cells = Cells::new(columns.iter().map(|&c| (c, rows_per_code[c].len())));
        let capacity = memory_bytes / (cells.stride * size_of::<u64>() + INDEX_BYTES);
        let capacity = capacity.clamp(MIN_CELLS, 1 << 28);
        Self {
            counter: Counter::new(cells, capacity + 1),
            waiting: Vec::new(),
            rows_per_code,
            capacity,
            rate: None,
            random: fastrand::Rng::with_seed(0),
        }
    }

    pub fn cells(&self) -> usize {
        self.counter.cells.len()
    }

    pub fn limit(&mut self, cells: usize) {
        self.capacity = self.capacity.min(cells.max(MIN_CELLS));
    }

    /// Counts a row, given the codes of all the table's columns.
    #[inline]
    pub fn add(&mut self, codes: &[u16], monitor: &dyn Monitor) -> Result<()> {
        (self.counter).pack(&mut self.waiting, |_, column| codes[column].into());
        match self.waiting.len() < BATCH * (self.counter.cells.stride - 1) {
            true => Ok(()),
            false => self.count_waiting(monitor),
        }
    }

    fn count_waiting(&mut self, monitor: &dyn Monitor) -> Result<()> {
        let mut waiting = std::mem::take(&mut self.waiting);
        (self.counter.prefetched(&waiting)).try_for_each(|key| self.count(key, monitor))?;
        waiting.clear();
        self.waiting = waiting;
        Ok(())
    }

    #[inline]
    fn count(&mut self, key: &[u64], monitor: &dyn Monitor) -> Result<()> {
        if self.counter.add_if_present(key, 1) {
            return Ok(());
        }
        if let Some(rate) = self.rate {
            let fields = &self.counter.cells.fields;
            let sqrt_rows = sqrt_rarest_rows(fields, self.rows_per_code, |f| f.code(key));
            if self.random.f64() >= rate / sqrt_rows {
                return Ok(());
            }
        }
        self.counter.insert(key, 1);
        if self.counter.cells.len() == EARLY_CELLS
            && self.counter.cells.rows() < 2 * EARLY_CELLS as u64
        {
            // Nearly every row is a cell, and growing the index step by step would read them all again and again.
            let rows: f32 = self.rows_per_code[0].iter().sum();
            self.counter.reserve(self.capacity.min(rows as usize));
        }
        while self.counter.cells.len() > self.capacity {
            self.lower_rate(monitor)?;
        }
        Ok(())
    }

    /// Lowers the rate, and thins the cells as if that rate had applied from the first row.
    fn lower_rate(&mut self, monitor: &dyn Monitor) -> Result<()> {
        let fields = self.counter.cells.fields.clone();
        let sqrt_rarest_rows =
            |cell: &[u64]| sqrt_rarest_rows(&fields, self.rows_per_code, |f| f.code(cell));
        let before = self.rate.unwrap_or_else(|| {
            // Start from the rate below which rows begin to be dropped, estimated from the first
            // cells.
            (self.counter.cells.iter().take(4096).map(sqrt_rarest_rows)).fold(1.0, f64::max)
        });
        let first_time = self.rate.is_none();
        // Thinning reads every cell, so the rate falls at once as far as it takes to drop some.
        let step = self.counter.cells.len().div_ceil(1024);
        let probes: Vec<f64> = self
            .counter
            .cells
            .iter()
            .step_by(step)
            .map(sqrt_rarest_rows)
            .collect();
        let kept = |rate: f64| {
            let chances = probes.iter().map(|rows| {
                (rate / rows).min(1.0)
                    / if first_time {
                        1.0
                    } else {
                        (before / rows).min(1.0)
                    }
            });
            chances.sum::<f64>() / probes.len() as f64
        };
        let mut rate = before * 0.6;
        while kept(rate) > MAX_KEPT {
            rate *= 0.6;
        }
        self.rate = Some(rate);
        let random = &mut self.random;
        let recount = |cell: &[u64]| {
            let chance = (rate / sqrt_rarest_rows(cell)).min(1.0);
            let chance_before = match first_time {
                true => 1.0,
                false => (before / sqrt_rarest_rows(cell)).min(1.0),
            };
            if random.f64() * chance_before < chance {
                return count(cell);
            }
            let missed = 1.0 + ((1.0 - random.f64()).ln() / (-chance).ln_1p()).floor();
            count(cell).saturating_sub(missed as u64)
        };
        self.counter.recount(recount, monitor)
    }

    /// The cells with unbiased counts, and the rows that were counted into them.
    pub fn finish(mut self, monitor: &dyn Monitor) -> Result<(Cells, u64)> {
        self.count_waiting(monitor)?;
        let counted = self.counter.cells.rows();
        if let Some(rate) = self.rate {
            let Cells {
                fields,
                words,
                stride,
                ..
            } = &mut self.counter.cells;
            for (index, cell) in words.chunks_exact_mut(*stride).enumerate() {
                monitor.check_at(index)?;
                let odds = sqrt_rarest_rows(fields, self.rows_per_code, |f| f.code(cell)) / rate;
                cell[*stride - 1] += ((odds - 1.0).max(0.0) + self.random.f64()) as u64;
            }
        }
        Ok((self.counter.finish(monitor)?, counted))
    }
}

/// The square root of the row count of the cell's rarest code.
fn sqrt_rarest_rows(
    fields: &[Field],
    rows_per_code: &[Vec<f32>],
    code: impl Fn(&Field) -> usize,
) -> f64 {
    let rows = fields.iter().map(|f| rows_per_code[f.column][code(f)]);
    f64::from(rows.fold(f32::MAX, f32::min).sqrt())
}
