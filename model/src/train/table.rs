//! Encodes a table: two scans of a source give its dictionaries and count tensors.

use std::cmp::Ordering;

use crate::columns::{Coder, Dictionary, Kind, Survey};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::options::Options;
use crate::tensor::{Cells, Sampler};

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
        .iter()
        .map(|coder| coder.rows_per_code(rows))
        .collect();
    let all: Vec<usize> = (0..coders.len()).collect();
    let mut complete = all.clone();
    complete.retain(|&column| coders[column].is_complete());
    let tensors = match (2..all.len()).contains(&complete.len()) {
        true => vec![all, complete],
        false => vec![all],
    };
    // A third, because fitting also holds a copy of the tensor and the hash index that builds it.
    let memory_bytes = options.memory_bytes / 3 / tensors.len();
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
        dictionaries: coders.into_iter().map(Coder::finish).collect(),
        all,
        complete,
        rows: seen,
        sample_rows: (fewest_counted < seen).then_some(fewest_counted),
    })
}

fn survey(
    source: &impl Source,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<(Vec<Coder>, u64)> {
    let kinds = source.kinds();
    let order = |column| move |a: &[u8], b: &[u8]| source.compare(column, a, b);
    let memory_bytes = options.memory_bytes / 4 / kinds.len().max(1);
    let mut surveys: Vec<_> = kinds.iter().map(|_| Survey::new(memory_bytes)).collect();
    let mut rows = 0;
    source.scan(|row| {
        rows += 1;
        for (column, survey) in surveys.iter_mut().enumerate() {
            if row.is_too_long(column) {
                survey.add_long();
            } else if let Some(value) = row.value(column) {
                survey.add(value, &order(column));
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
