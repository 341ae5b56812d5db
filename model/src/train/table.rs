//! Encodes a table: two scans of a source give its dictionaries and count tensors.

use std::cmp::Ordering;

use crate::columns::{Coder, Dictionary, Kind, Survey};
use crate::error::{Result, TrainError};
use crate::monitor::Monitor;
use crate::options::Options;
use crate::tensor::{Cells, Sampler};

/// With less heap than this for each column, not even the least dictionaries, cells and samples fit.
const MIN_COLUMN_BYTES: usize = 2048;
/// What the samplers hold for each column beside their cells: fields, and a batch of rows.
const SAMPLER_COLUMN_BYTES: usize = 256;
/// Correlated pairs name their columns in 16 bits.
const MAX_COLUMNS: usize = 1 << 16;

pub trait Row {
    /// A column's value as bytes, or `None` for NULL.
    fn value(&self, column: usize) -> Option<&[u8]>;

    /// Whether a value is longer than [`crate::MAX_VALUE_BYTES`], for a source that can tell
    /// without the cost of reading it.
    fn is_too_long(&self, _column: usize) -> bool {
        false
    }
}

/// The rows to learn. It is only ever used on the calling thread.
pub trait Source {
    type Row<'r>: Row;

    fn kinds(&self) -> Vec<Kind>;

    /// A total order on a column's values.
    fn compare(&self, column: usize, a: &[u8], b: &[u8]) -> Ordering;

    /// Visits every row, and stops at the first error. Each scan should give the same rows.
    fn scan(&self, visit: impl FnMut(&Self::Row<'_>) -> Result<()>) -> Result<()>;
}

/// An encoded table, ready for [`train`](crate::train()).
pub struct EncodedTable {
    pub(crate) dictionaries: Vec<Dictionary<'static>>,
    pub(crate) all: Cells,
    /// A second tensor, over only the columns with complete dictionaries. A key column makes every
    /// row a cell of `all` and can force sampling; this tensor stays small and exact.
    pub(crate) complete: Option<Cells>,
    pub(crate) rows: u64,
    pub(crate) sample_rows: Option<u64>,
}

impl EncodedTable {
    /// The smallest tensor that has all of `columns`.
    pub(crate) fn cells_for(&self, columns: &[usize]) -> &Cells {
        let has_all = |cells: &&Cells| columns.iter().all(|&c| cells.field(c).is_some());
        self.complete.as_ref().filter(has_all).unwrap_or(&self.all)
    }
}

pub fn encode(
    source: &impl Source,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<EncodedTable> {
    let (mut coders, rows) = survey(source, options, monitor)?;
    let rows_per_code: Vec<_> = coders
        .iter_mut()
        .map(|coder| coder.take_rows_per_code(rows))
        .collect();
    let all: Vec<usize> = (0..coders.len()).collect();
    let mut complete = all.clone();
    complete.retain(|&column| coders[column].is_complete());
    let tensors = match (2..all.len()).contains(&complete.len()) {
        true => vec![all, complete],
        false => vec![all],
    };
    let memory_bytes = tensor_bytes(options, &coders, &rows_per_code) / tensors.len();
    let mut samplers: Vec<_> = (tensors.iter())
        .map(|columns| Sampler::new(columns, &rows_per_code, memory_bytes))
        .collect();

    let mut wanted = options.sample_rows.filter(|&wanted| wanted < rows);
    let mut random = fastrand::Rng::with_seed(0);
    let mut codes = vec![0; coders.len()];
    let mut seen = 0;
    source.scan(|row| {
        for (column, coder) in coders.iter_mut().enumerate() {
            codes[column] = coder.add(row.value(column), &|a: &[u8], b: &[u8]| {
                source.compare(column, a, b)
            });
        }
        let rows_left = rows.saturating_sub(seen).max(1);
        seen += 1;
        match &mut wanted {
            Some(wanted) if random.u64(..rows_left) >= *wanted => return Ok(()),
            Some(wanted) => *wanted -= 1,
            None => {}
        }
        samplers.iter_mut().try_for_each(|s| s.add(&codes, monitor))
    })?;

    // Free the coders' indexes first, because finishing a tensor copies it.
    let mut dictionaries: Vec<_> = coders.into_iter().map(Coder::finish).collect();
    dictionaries.shrink_to_fit();
    let mut fewest_counted = seen;
    let mut finish = |sampler: Sampler| -> Result<Cells> {
        let (mut cells, counted) = sampler.finish(monitor)?;
        if counted < seen {
            cells.unseen_share = 0.5 / counted.max(1) as f64;
        }
        fewest_counted = fewest_counted.min(counted);
        Ok(cells)
    };
    let all = finish(samplers.remove(0))?;
    let complete = samplers.pop().map(finish).transpose()?;
    Ok(EncodedTable {
        dictionaries,
        all,
        complete,
        rows: seen,
        sample_rows: (fewest_counted < seen).then_some(fewest_counted),
    })
}

/// The memory for the tensors: a third of the cap, because fitting also holds a copy of one and the
/// hash index that builds it. Many columns can leave less than that.
fn tensor_bytes(options: &Options, coders: &[Coder], rows_per_code: &[Vec<f32>]) -> usize {
    let expected: usize = rows_per_code.iter().map(|rows| size_of_val(&**rows)).sum();
    let left = |bytes: fn(&Coder) -> usize| {
        let held = coders.iter().map(bytes).sum::<usize>() + coders.len() * SAMPLER_COLUMN_BYTES;
        options.heap_bytes().saturating_sub(held + expected)
    };
    // A tensor takes up to a quarter more while it grows, and is copied when it is finished.
    let (growing, finished) = (left(Coder::held_bytes), left(Coder::dictionary_bytes));
    (options.memory_bytes / 3)
        .min(growing / 5 * 4)
        .min(finished / 2)
}

fn survey(
    source: &impl Source,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<(Vec<Coder>, u64)> {
    let kinds = source.kinds();
    let too_small = || TrainError::TooSmall {
        limit: options.model_bytes(),
    };
    if kinds.len() > MAX_COLUMNS.min(options.heap_bytes() / MIN_COLUMN_BYTES) {
        return Err(too_small());
    }
    let order = |column| move |a: &[u8], b: &[u8]| source.compare(column, a, b);
    let memory_bytes = options.memory_bytes / 4 / kinds.len().max(1);
    let mut surveys: Vec<_> = kinds.iter().map(|_| Survey::new(memory_bytes)).collect();
    // A survey cannot shrink below a few values. Where that could pass the cap, it depends on the
    // values' lengths, so the memory is watched.
    let may_overflow =
        kinds.len() * (2 * memory_bytes + Survey::MAX_EXCESS_BYTES) > options.heap_bytes();
    let mut held: usize = surveys.iter().map(Survey::held_bytes).sum();
    let mut rows = 0;
    source.scan(|row| {
        rows += 1;
        for (column, survey) in surveys.iter_mut().enumerate() {
            if row.is_too_long(column) {
                survey.add_long();
            } else if let Some(value) = row.value(column) {
                let before = may_overflow.then(|| survey.held_bytes());
                survey.add(value, &order(column));
                if let Some(before) = before {
                    held = held - before + survey.held_bytes();
                    if held > options.heap_bytes() / 8 * 7 {
                        return Err(too_small());
                    }
                }
            }
        }
        Ok(())
    })?;

    let wanted: Vec<usize> = surveys.iter().map(Survey::wanted_bytes).collect();
    let budget = fair_share(wanted, options.model_bytes() / 3);
    let coders = surveys.into_iter().enumerate().map(|(column, survey)| {
        monitor.check()?;
        Ok(survey.finish(kinds[column], budget, &order(column)))
    });
    Ok((coders.collect::<Result<_>>()?, rows))
}

/// The highest cap such that the claims, each cut to that cap, sum to at most `total`.
fn fair_share(mut claims: Vec<usize>, mut total: usize) -> usize {
    claims.sort_unstable();
    let mut share = total;
    for (settled, &claim) in claims.iter().enumerate() {
        share = total / (claims.len() - settled);
        if claim > share {
            break;
        }
        total -= claim;
    }
    share
}
