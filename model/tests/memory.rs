//! Training keeps to its memory cap on wide tables. The allocator counts for the whole process, so
//! this is a binary of its own, whose tests take turns.

use std::cmp::Ordering;
use std::sync::{Mutex, PoisonError};

use code_model::{Kind, Model, Options, Source, TrainError, Unwatched};
use peak_alloc::PeakAlloc;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

static TURN: Mutex<()> = Mutex::new(());

const THREADS: usize = 16;

#[derive(Debug, Clone, Copy)]
enum Values {
    Unique,
    /// Each column has this many values, whatever the others hold.
    Few(u64),
    /// Every pair of columns is correlated.
    Alike,
    LongText,
}

/// Its rows are made as they are read, so that they take no memory.
#[derive(Debug)]
struct Wide {
    values: Values,
    columns: usize,
    rows: u64,
}

struct Row {
    bytes: Vec<u8>,
    length: usize,
}

impl code_model::Row for Row {
    fn value(&self, column: usize) -> Option<&[u8]> {
        Some(&self.bytes[4 * column..][..self.length])
    }
}

impl Source for Wide {
    type Row<'r> = Row;

    fn kinds(&self) -> Vec<Kind> {
        vec![Kind::Continuous; self.columns]
    }

    fn compare(&self, _: usize, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }

    fn scan(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let length = match self.values {
            Values::LongText => 900,
            _ => 4,
        };
        let bytes = vec![0; 4 * self.columns + length];
        let mut row = Row { bytes, length };
        let mut random = fastrand::Rng::with_seed(0);
        for number in 0..self.rows {
            for word in row.bytes.as_chunks_mut().0 {
                let value = match self.values {
                    Values::Unique | Values::LongText => random.u64(..),
                    Values::Few(values) => random.u64(..values),
                    Values::Alike if random.u8(..8) == 0 => random.u64(..8),
                    Values::Alike => number % 8,
                };
                *word = (value as u32).to_be_bytes();
            }
            visit(&row)?;
        }
        Ok(())
    }
}

/// Trains a table, and asserts that this took at most three quarters of the cap.
fn train(values: Values, columns: usize, rows: u64, megabytes: usize) -> Result<(), TrainError> {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(THREADS);
    let pool = pool.build().unwrap();
    let table = Wide {
        values,
        columns,
        rows,
    };
    let options = Options {
        memory_bytes: megabytes << 20,
        ..Options::default()
    };
    HEAP.reset_peak_usage();
    let before = HEAP.current_usage();
    let trained = pool.install(|| {
        let encoded = code_model::encode(&table, &options, &Unwatched)?;
        code_model::train(encoded, &options, None, &Unwatched).map(Model::to_bytes)
    });
    let share = (HEAP.peak_usage() - before) as f64 / options.memory_bytes as f64;
    assert!(share <= 0.75, "{table:?} took {share} of {megabytes} MB");
    assert_eq!(Model::open(&trained?).unwrap().rows(), rows);
    Ok(())
}

#[test]
fn wide_tables_keep_to_a_small_cap() {
    // Each column has about as much memory as one of 1,000 has in 64 MB.
    train(Values::Unique, 250, 20_000, 16).unwrap();
    train(Values::Alike, 1000, 2000, 8).unwrap();
    train(Values::LongText, 1600, 30, 16).unwrap();
}

#[test]
fn a_cap_that_cannot_hold_the_columns_is_refused() {
    for (values, megabytes) in [(Values::Few(3), 1), (Values::LongText, 8)] {
        let refusal = train(values, 1600, 200, megabytes);
        assert!(matches!(refusal, Err(TrainError::TooSmall { .. })));
    }
}

#[test]
#[ignore = "takes a minute or two"]
fn the_widest_tables_keep_to_the_cap() {
    for (values, columns, rows, megabytes) in [
        (Values::Unique, 1000, 19_000, 64),
        (Values::Unique, 1600, 12_500, 64),
        (Values::Few(120), 1000, 24_000, 64),
        (Values::Alike, 1600, 30_000, 64),
        (Values::LongText, 1600, 500, 64),
        (Values::Unique, 1600, 7000, 16),
        (Values::Few(3), 1000, 5000, 4),
    ] {
        train(values, columns, rows, megabytes).unwrap();
    }
}
