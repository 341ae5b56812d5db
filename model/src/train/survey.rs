//! The first scan of a table: chooses each column's dictionary.

use super::batch;
use super::source::{Row, Source};
use crate::columns::{Coder, Kind, Storing, Survey};
use crate::error::{Result, TrainError};
use crate::monitor::Monitor;
use crate::options::Options;

/// With less heap than this for each column, not even the least dictionaries, cells and samples fit.
const MIN_COLUMN_BYTES: usize = 2048;
/// Correlated pairs name their columns in 16 bits.
const MAX_COLUMNS: usize = 1 << 16;

pub(super) struct Surveyed {
    pub coders: Vec<Coder>,
    pub tallies: Vec<Coder>,
    pub rows: u64,
}

pub(super) fn survey<S: Source>(
    source: &S,
    options: &Options,
    storing: Storing,
    monitor: &dyn Monitor,
) -> Result<Surveyed> {
    let kinds = source.kinds();
    let too_small = || TrainError::TooSmall {
        limit: options.model_bytes(),
    };
    if kinds.len() > MAX_COLUMNS.min(options.heap_bytes() / MIN_COLUMN_BYTES) {
        return Err(too_small());
    }
    let order = |column| move |a: &[u8], b: &[u8]| source.compare(column, a, b);
    let memory_bytes = options.memory_bytes / 4 / (kinds.len() + source.tallies()).max(1);
    let mut tallies: Vec<_> = (0..source.tallies())
        .map(|_| Survey::new(memory_bytes))
        .collect();
    let mut surveys: Vec<_> = kinds.iter().map(|_| Survey::new(memory_bytes)).collect();
    // A survey cannot shrink below a few values. Where that could pass the cap, it depends on the
    // values' lengths, so the memory is watched.
    let may_overflow =
        kinds.len() * (2 * memory_bytes + Survey::MAX_EXCESS_BYTES) > options.heap_bytes();
    let mut held: usize = surveys.iter().map(Survey::held_bytes).sum();
    let mut rows = 0;
    let add_items = |row: &S::Row<'_>| {
        rows += 1;
        for (tally, survey) in tallies.iter_mut().enumerate() {
            (row.items(tally).iter())
                .for_each(|item| survey.add(&item.to_be_bytes(), &<[u8]>::cmp));
        }
    };
    batch::scan(source, (kinds.len(), options), add_items, |batch| {
        for (column, survey) in surveys.iter_mut().enumerate() {
            if batch.is_too_long(column) {
                survey.add_long();
                continue;
            }
            let before = survey.held_bytes();
            for value in (0..batch.len()).filter_map(|row| batch.value(row, column)) {
                survey.add(value, &order(column));
            }
            held = held - before + survey.held_bytes();
            if may_overflow && held > options.heap_bytes() / 8 * 7 {
                return Err(too_small());
            }
        }
        Ok(())
    })?;

    let wanted: Vec<usize> = surveys
        .iter()
        .chain(&tallies)
        .map(Survey::wanted_bytes)
        .collect();
    let budget = fair_share(wanted, options.model_bytes() / 3);
    let coders = surveys.into_iter().enumerate().map(|(column, survey)| {
        monitor.check()?;
        let mut coder = survey.finish(kinds[column], budget, storing, &order(column));
        coder.use_sort_keys(|value| source.sort_key(column, value));
        Ok(coder)
    });
    let tally = |survey: Survey| {
        let mut coder = survey.finish(Kind::Categorical, budget, storing, &<[u8]>::cmp);
        coder.use_sort_keys(|item| Some(u64::from_be_bytes(*item.first_chunk()?)));
        coder
    };
    Ok(Surveyed {
        coders: coders.collect::<Result<_>>()?,
        tallies: tallies.into_iter().map(tally).collect(),
        rows,
    })
}

/// Counts one row's items, in the second scan.
pub(super) fn count_items(tallies: &mut [Coder], row: &impl Row) {
    for (tally, coder) in tallies.iter_mut().enumerate() {
        for &item in row.items(tally) {
            coder.add(Some(&item.to_be_bytes()), |_| Some(item), &<[u8]>::cmp);
        }
    }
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
