//! Queries drawn from the table with their true counts, on which candidate designs are compared.

use std::ops::Range;

use rayon::prelude::*;

use super::threads;
use super::trainer::Trainer;
use crate::block::Block;
use crate::columns::{Dictionary, Kind, ValueRange, ValueSet};
use crate::error::Result;
use crate::estimate::Fusion;
use crate::monitor::Monitor;
use crate::tensor::{Cells, count};
use crate::train::table::EncodedTable;

const QUERIES: usize = 600;
const MAX_FILTERS: usize = 6;
/// Cells unpacked at a time while counting: as many as a thread has memory for, within these limits.
const MIN_CHUNK: usize = 64;
const MAX_CHUNK: usize = 2048;
/// A penalty added to every estimate that is not exact, however close.
const INEXACT: f64 = 0.01;

struct Query {
    filters: Vec<(usize, Range<u16>)>,
    rows: f64,
}

pub(super) struct Workload<'a> {
    table: &'a EncodedTable,
    queries: Vec<Query>,
}

impl<'a> Workload<'a> {
    pub fn draw(trainer: &Trainer<'a>, columns: &[usize]) -> Result<Self> {
        let table = trainer.table;
        let source = table.cells_for(columns);
        let common = source.sample_rows(QUERIES);
        let mut random = fastrand::Rng::with_seed(0);
        let mut columns = columns.to_vec();
        let mut draw = |number: usize| {
            // Queries take turns: around a random row, around a random cell, and on independently
            // drawn codes, which may match no row.
            let cell = match number % 3 {
                0 => Some(common[random.usize(..common.len())]),
                1 => Some(source.get(random.usize(..source.len()))),
                _ => None,
            };
            random.shuffle(&mut columns);
            let width = random.usize(2..=MAX_FILTERS);
            let filter = |&column: &usize| {
                let dictionary = &table.dictionaries[column];
                let code = match cell.zip(source.field(column)) {
                    Some((cell, field)) => field.code(cell),
                    None => random.usize(dictionary.codes().min(2) - 1..dictionary.codes()),
                };
                (column, around(dictionary, code as u16, &mut random))
            };
            let filters = columns.iter().take(width).map(filter).collect();
            Query { filters, rows: 0.0 }
        };
        let mut queries: Vec<Query> = (0..QUERIES).map(&mut draw).collect();

        for cells in table.narrower.iter().chain([&table.all]) {
            let is_source = |query: &&mut Query| {
                let columns: Vec<usize> = query.filters.iter().map(|f| f.0).collect();
                std::ptr::eq(table.cells_for(&columns), cells)
            };
            let mut queries: Vec<_> = queries.iter_mut().filter(is_source).collect();
            let scale = table.rows as f64 / cells.rows() as f64;
            let counts = count_rows(trainer, cells, &queries)?;
            (queries.iter_mut().zip(counts)).for_each(|(q, rows)| q.rows = rows as f64 * scale);
        }
        Ok(Self { table, queries })
    }

    /// The indexes of the queries that filter only on the sorted `columns`.
    pub fn within(&self, columns: &[usize]) -> impl Iterator<Item = usize> {
        let is_within = |q: &Query| {
            q.filters
                .iter()
                .all(|f| columns.binary_search(&f.0).is_ok())
        };
        (0..self.queries.len()).filter(move |&index| is_within(&self.queries[index]))
    }

    /// Each query's error: `l * (1 + l)`, where `l` is the logarithm of its q-error, plus
    /// [`INEXACT`].
    pub fn errors(&self, blocks: &[Block], monitor: &dyn Monitor) -> Result<Vec<f64>> {
        let mut fusion = Fusion::default();
        let error = |query: &Query| {
            monitor.check()?;
            let values =
                |codes: &Range<u16>| ValueRange::of_codes(codes.start.into()..codes.end.into());
            let filters: Vec<(usize, ValueSet)> = (query.filters.iter())
                .map(|(column, codes)| (*column, values(codes).into()))
                .collect();
            let share = fusion.fuse(
                &self.table.dictionaries,
                blocks,
                &filters,
                (0, 1),
                &mut |_| {},
            );
            let (estimate, truth) = ((share * self.table.rows as f64).round(), query.rows.round());
            let inexact = if estimate == truth { 0.0 } else { INEXACT };
            // Large errors cause the bad plans, so they count more than linearly.
            let logarithm = (estimate.max(0.8) / truth.max(0.8)).ln().abs();
            Ok(inexact + logarithm * (1.0 + logarithm))
        };
        self.queries.iter().map(error).collect()
    }

    pub fn mean_error(&self, blocks: &[Block], monitor: &dyn Monitor) -> Result<f64> {
        Ok(self.errors(blocks, monitor)?.iter().sum::<f64>() / QUERIES as f64)
    }
}

/// A filter that `code` passes.
fn around(dictionary: &Dictionary, code: u16, random: &mut fastrand::Rng) -> Range<u16> {
    let has_ranges = dictionary.kind() == Kind::Continuous && dictionary.codes() > 16 && code > 0;
    match random.u8(..4) {
        0 | 1 if has_ranges => code..dictionary.codes() as u16,
        2 if has_ranges => 1..code + 1,
        _ => code..code + 1,
    }
}

fn count_rows(trainer: &Trainer, cells: &Cells, queries: &[&mut Query]) -> Result<Vec<u64>> {
    let used: rustc_hash::FxHashSet<usize> = queries
        .iter()
        .flat_map(|q| &q.filters)
        .map(|f| f.0)
        .collect();
    let instructions = pulp::Arch::new();
    let count_chunk = |words: &[u64]| {
        trainer.monitor.check()?;
        let chunk = words.chunks_exact(cells.stride);
        let counts: Vec<u32> = chunk.clone().map(|cell| count(cell) as u32).collect();
        let mut unpacked =
            vec![Vec::new(); cells.fields.last().map_or(0, |field| field.column + 1)];
        for field in cells
            .fields
            .iter()
            .filter(|field| used.contains(&field.column))
        {
            unpacked[field.column].extend(chunk.clone().map(|cell| field.code(cell) as u16));
        }
        let mut passes = vec![0; counts.len()];
        let rows = queries.iter().map(|query| {
            instructions.dispatch(
                #[inline(always)]
                || count_chunk_rows(query, &unpacked, &counts, &mut passes),
            )
        });
        Ok(rows.collect())
    };
    let add = |a: Vec<u64>, b: Vec<u64>| Ok(a.iter().zip(b).map(|(a, b)| a + b).collect());
    let cell_bytes = size_of::<u16>() * (used.len() + 3);
    let chunk = (threads::bytes_each(trainer.options) / cell_bytes).clamp(MIN_CHUNK, MAX_CHUNK);
    let job_len = threads::min_job_len(
        trainer.options,
        cells.len().div_ceil(chunk),
        chunk * cell_bytes,
    );
    (cells
        .words
        .par_chunks(chunk * cells.stride)
        .with_min_len(job_len)
        .map(count_chunk))
    .try_reduce(|| vec![0; queries.len()], add)
}

#[inline(always)]
fn count_chunk_rows(
    query: &Query,
    columns: &[Vec<u16>],
    counts: &[u32],
    passes: &mut [u16],
) -> u64 {
    passes.fill(u16::MAX);
    for (column, range) in &query.filters {
        let (start, length) = (range.start, range.end - range.start);
        let mut any = 0;
        for (passes, code) in passes.iter_mut().zip(&columns[*column]) {
            *passes &= if code.wrapping_sub(start) < length {
                u16::MAX
            } else {
                0
            };
            any |= *passes;
        }
        if any == 0 {
            return 0;
        }
    }
    let mut rows = 0;
    for (&passes, count) in passes.iter().zip(counts) {
        rows += i32::from(passes as i16) as u32 & count;
    }
    rows.into()
}
