//! Counts the distinct combinations of some columns in a region.
//!
//! The blocks know how many rows there are, but a decomposition smooths over the gaps between
//! cells, which are what is asked for here. So combinations are counted in the model's sample, and
//! extrapolated to those rows. Where the sample has few of them, the columns' spreads bound the answer.

use smallvec::SmallVec;

use super::precision::Precision;
use super::region::Region;
use super::weights::Weights;
use crate::columns::{Recurrence, occupied, surviving_values};
use crate::model::Model;

/// The matching rows that are counted first, and the most that are.
const FIRST_ROWS: usize = 1024;
const MAX_ROWS: usize = 8192;
/// More rows are counted while extrapolating would add more than this share.
const SETTLED: f64 = 0.12;
/// With fewer matching rows than this, the spreads are asked too.
const FEW_ROWS: f64 = 48.0;
/// The matching rows that weigh as much as the spreads do.
const SPREAD_WEIGHT: f64 = 6.0;
/// Columns overlap, so each further one multiplies the combinations by only this power of its values.
const OVERLAP: f64 = 0.8;

pub(super) struct Question<'a> {
    model: &'a Model<'a>,
    region: &'a Region,
    survival: Option<Weights<'a>>,
    /// Those that can have several values, each with the most that it can have. The greatest is first.
    columns: SmallVec<[(usize, f64); 4]>,
    share: f64,
    rows: f64,
}

/// What the sample shows.
#[derive(Default)]
pub(super) struct Sampled {
    rows: f64,
    extrapolated: f64,
    /// The first column decides the others.
    is_determined: bool,
}

impl<'a> Question<'a> {
    pub fn new(
        model: &'a Model<'a>,
        region: &'a Region,
        survival: Option<Weights<'a>>,
        columns: &[usize],
        share: f64,
    ) -> Self {
        let with_limit = |&column: &usize| {
            let dictionary = &model.columns[column];
            let all = || dictionary.distinct() + dictionary.distinct_in(0);
            (
                column,
                region
                    .values_of(column)
                    .map_or_else(all, |set| dictionary.distinct_among(&set)),
            )
        };
        let mut columns: SmallVec<_> = columns
            .iter()
            .map(with_limit)
            .filter(|c| c.1 > 1.0)
            .collect();
        columns.sort_by(|a: &(usize, f64), b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        columns.dedup();
        let rows = share * model.table_rows as f64;
        Self {
            model,
            region,
            survival,
            columns,
            share,
            rows,
        }
    }

    /// The first column's count, if no other filter lowers it.
    fn count_of_first(&self) -> Option<f64> {
        let &(first, count) = self.columns.first()?;
        let is_own = self
            .region
            .as_column()
            .is_some_and(|(only, _)| only == first);
        (self.share >= 1.0 || (is_own && self.survival.is_none())).then_some(count)
    }

    /// The answer, if the dictionaries hold it.
    pub fn known(&self) -> Option<f64> {
        match self.columns[..] {
            _ if self.rows <= 1.0 => Some(self.rows),
            [] => Some(1.0),
            [_] => self.count_of_first(),
            _ => self.count_of_first().filter(|&count| count >= self.rows),
        }
        .map(|count| count.min(self.rows))
    }

    pub fn rows_to_scan(&self) -> usize {
        ((MAX_ROWS as f64 / self.share) as usize).min(self.model.sample.len())
    }

    pub fn answer(&self, sampled: Sampled, mut in_spread: impl FnMut(usize) -> f64) -> f64 {
        let mut counts: SmallVec<[f64; 4]> = self.columns.iter().map(|column| column.1).collect();
        let mut least = self.count_of_first().unwrap_or(1.0);
        let mut estimate = sampled.extrapolated;
        if sampled.is_determined {
            estimate = least;
        } else if sampled.rows < FEW_ROWS.min(self.rows / 2.0) {
            (counts.iter_mut().zip(&self.columns))
                .for_each(|(count, c)| *count = count.min(in_spread(c.0)).max(1.0));
            let greatest = counts.iter().copied().fold(1.0, f64::max);
            let others = counts.iter().product::<f64>() / greatest;
            let prior = occupied(greatest * others.powf(OVERLAP), self.rows).max(greatest);
            let trust = sampled.rows / (sampled.rows + SPREAD_WEIGHT);
            estimate = estimate.powf(trust) * prior.powf(1.0 - trust);
            least = least.max(greatest);
        }
        estimate
            .max(least)
            .min(counts.iter().product())
            .min(self.rows)
    }

    pub fn distinct_in_spread(&self, column: usize, shares: &[f64], precision: Precision) -> f64 {
        let dictionary = &self.model.columns[column];
        let in_bin = |(bin, &share): (usize, &f64)| {
            let (rows, values) = (
                share * self.model.table_rows as f64,
                dictionary.distinct_in_bin(bin),
            );
            match precision {
                Precision::Counted if values <= 1.0 => rows.min(values),
                _ => {
                    let all = dictionary.rows_in_bin(bin) as f64 * self.model.scale();
                    surviving_values(values, all, (rows / all).min(1.0))
                }
            }
        };
        shares
            .iter()
            .enumerate()
            .filter(|(_, share)| **share > 0.0)
            .map(in_bin)
            .sum()
    }
}

/// Working memory for counting the sample's combinations.
#[derive(Default)]
pub(super) struct Groups {
    rows: Vec<u16>,
    hashes: Vec<u32>,
    /// An open hash table. A slot holds a hash's upper 24 bits, and its rows up to four.
    slots: Vec<u32>,
}

impl Groups {
    pub fn sample(&mut self, question: &Question, matches: &[u16]) -> Sampled {
        let Question {
            model,
            columns,
            rows,
            ..
        } = question;
        self.rows.clear();
        self.rows.extend_from_slice(matches);
        if let Some(Weights { column, of_bin }) = question.survival
            && let Some(sampled) = model.sample.columns.get(column)
        {
            let mut random = fastrand::Rng::with_seed(0);
            let bin = |row: u16| model.columns[column].bin_of(sampled.code(row.into()));
            self.rows.retain(|&row| random.f32() < of_bin[bin(row)]);
        }
        if self.rows.is_empty() {
            return Sampled {
                extrapolated: 1.0,
                ..Sampled::default()
            };
        }
        // Several boxes list their rows one box after another, so no prefix of those is a sample.
        let mut counted = if question.region.boxes().len() > 1 {
            self.rows.len()
        } else {
            FIRST_ROWS
        };
        loop {
            counted = counted.min(self.rows.len());
            let recurrence = self.count(model, columns, counted);
            let extrapolated = recurrence.extrapolate(rows / counted as f64);
            if counted < self.rows.len() && extrapolated > (1.0 + SETTLED) * recurrence.distinct {
                counted = self.rows.len();
                continue;
            }
            let is_determined = question.count_of_first().is_some_and(|first| {
                // Only repeated values of the first column can show that.
                first >= recurrence.distinct
                    && recurrence.distinct < counted as f64 - 8.0
                    && self.count(model, &columns[..1], counted).distinct == recurrence.distinct
            });
            return Sampled {
                rows: counted as f64,
                extrapolated,
                is_determined,
            };
        }
    }

    fn count(&mut self, model: &Model, columns: &[(usize, f64)], rows: usize) -> Recurrence {
        let Self { hashes, slots, .. } = self;
        let rows = &self.rows[..rows];
        hashes.clear();
        hashes.resize(rows.len(), 1);
        for (column, _) in columns {
            let sampled = &model.sample.columns[*column];
            mix(hashes, rows, &sampled.narrow);
            mix(hashes, rows, &sampled.wide);
            mix(hashes, rows, &sampled.tags);
        }
        let mask = (4 * rows.len()).next_power_of_two() - 1;
        slots.clear();
        slots.resize(mask + 1, 0);
        // The combinations that have been met at least once, twice, and so on.
        let mut at_least = [0_u32; 5];
        for &hash in &*hashes {
            let (mut place, mark) = (hash as usize & mask, hash & !0xff);
            while slots[place] != 0 && slots[place] & !0xff != mark {
                place = (place + 1) & mask;
            }
            let before = slots[place] & 0xff;
            at_least[before as usize] += 1;
            slots[place] = mark | (before + 1).min(4);
        }
        Recurrence {
            distinct: at_least[0].into(),
            times: [0, 1, 2].map(|times| (at_least[times] - at_least[times + 1]).into()),
        }
    }
}

#[inline]
fn mix<T: Copy + Into<u32>>(hashes: &mut [u32], rows: &[u16], values: &[T]) {
    if !values.is_empty() {
        for (hash, &row) in hashes.iter_mut().zip(rows) {
            let product = (*hash ^ values[usize::from(row)].into()).wrapping_mul(0x9e37_79b1);
            *hash = product ^ (product >> 15);
        }
    }
}
