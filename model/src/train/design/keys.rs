//! Finds the columns whose values depend on a nearly unique one, however few rows show it.
//!
//! The waiting jobs of a queue have the greatest ids. They are too few to move a correlation on a
//! sample, but the planner must know where they lie. So a key's order is cut into a few stretches,
//! and each value of another column is tested for keeping to some of them.

use rayon::prelude::*;

use super::threads;
use super::trainer::Trainer;
use crate::columns::Dictionary;
use crate::error::Result;
use crate::tensor::count;

const STRETCHES: usize = 16;
/// The budget of cells read, summed over all pairs of a key and another column.
const WORK: usize = 200_000_000;
/// An independent pair fails one test with a chance of about `exp(-SURPRISE)`. That is small enough
/// for the millions of tests in a wide table, and some 25 rows in one stretch still exceed it.
const SURPRISE: f64 = 30.0;
/// The most dependent columns reported for one key.
const MAX_DEPENDENTS: usize = 8;

/// Whether `dictionary` is of a nearly unique column.
pub(super) fn is_key(dictionary: &Dictionary) -> bool {
    !dictionary.is_complete() && 2.0 * dictionary.distinct() > dictionary.rows() as f64
}

/// Pairs of a key and a column that depends on it.
pub(super) fn dependents(trainer: &Trainer) -> Result<Vec<(usize, usize)>> {
    let (dictionaries, all) = (&trainer.table.dictionaries, &trainer.table.all);
    let (keys, mut others): (Vec<usize>, Vec<usize>) =
        (0..dictionaries.len()).partition(|&column| is_key(&dictionaries[column]));
    // A key has few rare values of its own, NULL at most, so two keys are compared only if there is time to spare.
    if keys.len() * dictionaries.len() <= WORK / all.len() {
        others.extend(&keys);
    }
    let work = WORK / (keys.len() * others.len()).max(1);
    let cells = work.min(all.len());
    let max_tallies =
        (trainer.options.memory_bytes / 16 / size_of::<Tally>()).min(work / STRETCHES);
    let most_codes = others
        .iter()
        .map(|&other| dictionaries[other].codes())
        .max();
    let test = Test {
        trainer,
        cells,
        max_tallies: max_tallies.min(most_codes.unwrap_or(0)).max(2),
        is_sample: cells < all.len() || trainer.table.sample_rows.is_some_and(|n| n < all.rows()),
    };

    let dependents_of = |&key: &usize| {
        let (stretch_of, mut tallies) = (stretches(&dictionaries[key]), Vec::new());
        let mut found = Vec::new();
        for &other in others.iter().filter(|&&other| other != key) {
            test.tally(key, &stretch_of, other, &mut tallies)?;
            found.push((test.evidence(&tallies), other));
        }
        found.retain(|&(evidence, _)| evidence > 1.0);
        found.sort_by(|a, b| b.0.total_cmp(&a.0));
        Ok((found.iter().take(MAX_DEPENDENTS).map(|f| (key, f.1))).collect())
    };
    let job_bytes = test.max_tallies * size_of::<Tally>();
    let job_len = threads::min_job_len(trainer.options, keys.len(), job_bytes);
    let jobs = keys.par_iter().with_min_len(job_len).map(dependents_of);
    Ok(jobs.collect::<Result<Vec<Vec<_>>>>()?.concat())
}

/// The stretch of each code. None is much smaller than the others, which would make a few rows in
/// it look significant.
fn stretches(key: &Dictionary) -> Vec<u8> {
    let least = key.rows().div_ceil(STRETCHES as u64);
    let (mut stretch, mut filled) = (0, 0);
    let stretch_of = |code: usize| {
        if filled >= least && key.rows_in(code..key.codes()) > least / 2 {
            (stretch, filled) = (stretch + 1, 0);
        }
        filled += key.rows_in(code..code + 1);
        stretch
    };
    (0..key.codes()).map(stretch_of).collect()
}

/// The rows of one value.
#[derive(Clone, Copy, Default)]
struct Tally {
    in_stretch: [u32; STRETCHES],
    /// The sum of its cells' squared counts.
    squares: u64,
}

struct Test<'a> {
    trainer: &'a Trainer<'a>,
    /// How many cells are read. They are shuffled, so the first are a fair sample.
    cells: usize,
    /// If a column has more codes than this, neighbours share a tally.
    max_tallies: usize,
    /// Whether cells were drawn by chance. A cell's rows then are not separate observations.
    is_sample: bool,
}

impl Test<'_> {
    fn tally(
        &self,
        key: usize,
        stretch_of: &[u8],
        other: usize,
        tallies: &mut Vec<Tally>,
    ) -> Result<()> {
        let table = self.trainer.table;
        let codes = table.dictionaries[other].codes();
        let shift = codes.div_ceil(self.max_tallies).next_power_of_two().ilog2();
        tallies.clear();
        tallies.reserve_exact(self.max_tallies);
        tallies.resize(codes.div_ceil(1 << shift), Tally::default());
        let (key, other) = (table.all.fields[key], table.all.fields[other]);
        for (index, cell) in table.all.range(0..self.cells).enumerate() {
            self.trainer.monitor.check_at(index)?;
            let tally = &mut tallies[other.code(cell) >> shift];
            tally.in_stretch[usize::from(stretch_of[key.code(cell)])] += count(cell) as u32;
            tally.squares += count(cell).pow(2);
        }
        Ok(())
    }

    /// Above 1 if the values depend on the stretch.
    ///
    /// One rare value shows in a G-test of its own rows. Many values that each have too few rows
    /// for that show in the sum of Pearson's statistics, whose mean, unlike G's, does not depend
    /// on how few they are.
    fn evidence(&self, tallies: &[Tally]) -> f64 {
        let mut shares = [0.0; STRETCHES];
        for tally in tallies {
            (shares.iter_mut().zip(tally.in_stretch)).for_each(|(sum, n)| *sum += f64::from(n));
        }
        let total: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);
        let used = || shares.iter().filter(|&&share| share > 0.0);
        let freedom = used().count() as f64 - 1.0;
        // Haldane's term: what unequal shares add to the variance, for a value with one row.
        let unevenness = used().map(|share| 1.0 / share).sum::<f64>() - (freedom + 1.0).powi(2);
        let g_limit = limit(freedom, 2.0 * freedom);

        let (mut greatest_g, mut sum, mut mean, mut variance) = (0.0_f64, 0.0, 0.0, 0.0);
        for tally in tallies {
            let rows = f64::from(tally.in_stretch.iter().sum::<u32>());
            // Kish's design effect: the rows that make one observation.
            let clustering = match self.is_sample {
                true => tally.squares as f64 / rows.max(1.0),
                false => 1.0,
            };
            if rows <= clustering {
                continue;
            }
            let terms = (tally.in_stretch.iter().zip(shares))
                .filter(|&(&seen, _)| seen > 0)
                .map(|(&seen, share)| (f64::from(seen), f64::from(seen) / (rows * share)));
            let pearson =
                (terms.clone().map(|(seen, ratio)| seen * ratio).sum::<f64>() - rows) / clustering;
            sum += pearson;
            mean += freedom;
            variance += 2.0 * freedom + unevenness * clustering / rows;
            // G is at most twice Pearson's statistic, so most values need no logarithms.
            if 2.0 * pearson > g_limit {
                let g = 2.0 * terms.map(|(seen, ratio)| seen * ratio.ln()).sum::<f64>();
                greatest_g = greatest_g.max(g / clustering);
            }
        }
        (greatest_g / g_limit).max(sum / limit(mean, variance))
    }
}

/// Laurent and Massart's bound on the upper tail of a chi-squared statistic.
fn limit(mean: f64, variance: f64) -> f64 {
    mean + (2.0 * SURPRISE * variance).sqrt() + 2.0 * SURPRISE
}
