//! Encodes a table: two scans of a source give its dictionaries and count tensors.

use xxhash_rust::xxh3::xxh3_64;

use super::batch;
use super::sampling::Drawing;
use super::source::Source;
use super::survey::{Surveyed, count_items, survey};
use crate::columns::{Census, Coder, Dictionary, Storing};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::options::Options;
use crate::sample::Sample;
use crate::tensor::{Cells, Sampler};

/// What the samplers hold for each column beside their cells: fields, and a batch of rows.
const SAMPLER_COLUMN_BYTES: usize = 256;
/// The sample takes at most this part of the model.
const SAMPLE_DIVISOR: usize = 16;
/// If nearly all of so many rows are cells, the table has millions.
const TELLING_ROWS: u64 = 200_000;
const NEARLY_ALL: f64 = 0.97;
const MODEL_BYTES_PER_CELL: usize = 16;

/// An encoded table, ready for [`train`](crate::train()).
pub struct EncodedTable {
    /// Those of the columns that blocks may hold.
    pub(crate) dictionaries: Vec<Dictionary<'static>>,
    pub(crate) side: Vec<Dictionary<'static>>,
    pub(crate) tallies: Vec<Dictionary<'static>>,
    pub(crate) all: Cells,
    /// Tensors over ever fewer columns. A key column makes every row a cell of `all` and can force
    /// sampling, while these stay small and exact.
    pub(crate) narrower: Vec<Cells>,
    pub(crate) sample: Sample<'static>,
    pub(crate) table_rows: u64,
    pub(crate) rows: u64,
    pub(crate) sample_rows: Option<u64>,
}

impl EncodedTable {
    /// The smallest tensor that has all of `columns`.
    pub(crate) fn cells_for(&self, columns: &[usize]) -> &Cells {
        let has_all = |cells: &&Cells| columns.iter().all(|&c| cells.field(c).is_some());
        self.narrower.iter().rfind(has_all).unwrap_or(&self.all)
    }
}

pub fn encode<S: Source>(
    source: &S,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<EncodedTable> {
    let Surveyed {
        mut coders,
        mut tallies,
        rows,
    } = survey(source, options, Storing::WhereWorthwhile, monitor)?;
    let width = coders.len() - options.side_columns;
    let rows_per_code: Vec<_> = coders
        .iter_mut()
        .map(|coder| coder.take_rows_per_code(rows))
        .collect();
    let tensors = tensor_columns(&coders[..width], options);
    let mut drawing = Drawing::new(&coders, rows, options.model_bytes() / SAMPLE_DIVISOR);
    let drawn = source.drawn();
    let census = || Census::new(options.memory_bytes / 32 / coders.len());
    let mut censuses: Vec<_> = coders
        .iter()
        .filter(|_| drawn.is_some())
        .map(|_| census())
        .collect();
    let set_aside = drawing.size_bytes()
        + batch::held_bytes(options)
        + tallies.iter().map(Coder::held_bytes).sum::<usize>()
        + if censuses.is_empty() {
            0
        } else {
            options.memory_bytes / 32
        };
    let memory_bytes = tensor_bytes(options, &coders, &rows_per_code, set_aside) / tensors.len();
    let mut samplers: Vec<_> = (tensors.iter())
        .map(|columns| Sampler::new(columns, &rows_per_code, memory_bytes))
        .collect();

    let mut wanted = options.sample_rows.filter(|&wanted| wanted < rows);
    let mut random = fastrand::Rng::with_seed(0);
    let mut codes = vec![0; coders.len()];
    let mut seen = 0;
    let mut by_column = Vec::new();
    let add_items = |row: &S::Row<'_>| count_items(&mut tallies, row);
    batch::scan(source, (codes.len(), options), add_items, |batch| {
        by_column.clear();
        for (column, coder) in coders.iter_mut().enumerate() {
            let order = |a: &[u8], b: &[u8]| source.compare(column, a, b);
            let code = |row| {
                coder.add(
                    batch.value(row, column),
                    |value| source.sort_key(column, value),
                    &order,
                )
            };
            by_column.extend((0..batch.len()).map(code));
        }
        for (column, census) in censuses.iter_mut().enumerate() {
            for row in 0..batch.len() {
                batch
                    .value(row, column)
                    .inspect(|value| census.add(xxh3_64(value), batch.page(row)));
            }
        }
        for row in 0..batch.len() {
            (codes
                .iter_mut()
                .zip(by_column[row..].iter().step_by(batch.len())))
            .for_each(|(code, own)| *code = *own);
            drawing.offer(&codes, |column| batch.value(row, column));
            let rows_left = rows.saturating_sub(seen).max(1);
            seen += 1;
            match &mut wanted {
                Some(wanted) if random.u64(..rows_left) >= *wanted => continue,
                Some(wanted) => *wanted -= 1,
                None => {}
            }
            samplers
                .iter_mut()
                .try_for_each(|s| s.add(&codes, monitor))?;
            if seen == TELLING_ROWS && !options.key_classes.is_empty() {
                economize(&mut samplers, options);
            }
        }
        Ok(())
    })?;
    drop(by_column);

    let growth = |column: usize| {
        drawn
            .zip(censuses.get(column))
            .map_or(1.0, |(drawn, census)| census.growth(drawn))
    };
    // Free the coders' indexes first, because finishing a tensor copies it.
    let mut dictionaries: Vec<_> = (coders.into_iter().enumerate())
        .map(|(column, coder)| coder.finish(growth(column)))
        .collect();
    let side = dictionaries.split_off(width);
    dictionaries.shrink_to_fit();
    drop(censuses);
    let table_rows = drawn.map_or(seen, |drawn| (seen as f64 * drawn.scale).round() as u64);
    let mut fewest_counted = seen;
    let mut finish = |sampler: Sampler| -> Result<Cells> {
        let (mut cells, counted) = sampler.finish(monitor)?;
        if counted < table_rows {
            cells.unseen_share = 0.5 / counted.max(1) as f64;
        }
        fewest_counted = fewest_counted.min(counted);
        Ok(cells)
    };
    let all = finish(samplers.remove(0))?;
    let narrower = samplers.into_iter().map(finish).collect::<Result<_>>()?;
    Ok(EncodedTable {
        dictionaries,
        side,
        tallies: tallies.into_iter().map(|coder| coder.finish(1.0)).collect(),
        all,
        narrower,
        sample: drawing.finish(),
        table_rows,
        rows: seen,
        sample_rows: (fewest_counted < table_rows).then_some(fewest_counted),
    })
}

/// A large table with links most often has a cell for each row, even without its keys. Narrower
/// tensors then save nothing, and the model has no room for more than a part of the cells.
fn economize(samplers: &mut Vec<Sampler>, options: &Options) {
    let is_unique = |sampler: &Sampler| sampler.cells() as f64 > NEARLY_ALL * TELLING_ROWS as f64;
    if is_unique(&samplers[0]) {
        samplers[0].limit(options.model_bytes() / MODEL_BYTES_PER_CELL);
        samplers
            .extract_if(1.., |sampler| is_unique(sampler))
            .for_each(drop);
    }
}

/// All columns, those with complete dictionaries, and those of them that are no key classes.
fn tensor_columns(coders: &[Coder], options: &Options) -> Vec<Vec<usize>> {
    let mut tensors = vec![Vec::from_iter(0..coders.len())];
    let is_complete = |column: &usize| coders[*column].is_complete();
    let is_asked_for = |column: &usize| !options.key_classes.contains(column);
    for is_kept in [&is_complete as &dyn Fn(&usize) -> bool, &is_asked_for] {
        let wider = &tensors[tensors.len() - 1];
        let narrower: Vec<usize> = wider.iter().copied().filter(is_kept).collect();
        if (2..wider.len()).contains(&narrower.len()) {
            tensors.push(narrower);
        }
    }
    tensors
}

/// The memory for the tensors: a third of the cap, because fitting also holds a copy of one and the
/// hash index that builds it. Many columns can leave less than that.
fn tensor_bytes(
    options: &Options,
    coders: &[Coder],
    rows_per_code: &[Vec<f32>],
    set_aside: usize,
) -> usize {
    let expected: usize = rows_per_code.iter().map(|rows| size_of_val(&**rows)).sum();
    let left = |bytes: fn(&Coder) -> usize| {
        let held = coders.iter().map(bytes).sum::<usize>() + coders.len() * SAMPLER_COLUMN_BYTES;
        options
            .heap_bytes()
            .saturating_sub(held + expected + set_aside)
    };
    // A tensor takes up to a quarter more while it grows, and is copied when it is finished.
    let (growing, finished) = (left(Coder::held_bytes), left(Coder::dictionary_bytes));
    (options.memory_bytes / 3)
        .min(growing / 5 * 4)
        .min(finished / 2)
}
