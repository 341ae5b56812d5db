//! The second scan of a column: a code for each value, and the rows of each code.

use xxhash_rust::xxh3::xxh3_64;

use super::dictionary::{Dictionary, Kind};
use super::values::{Index, Order, Values};

pub(crate) struct Coder {
    dictionary: Dictionary<'static>,
    index: Index,
    /// The survey's estimate of each code's rows, starting at code 1.
    expected_rows: Vec<u64>,
    rows: Vec<u64>,
    /// One for each interval between stored values.
    sketches: Vec<Sketch>,
}

impl Coder {
    pub(super) fn new(
        kind: Kind,
        mut values: Values<'static>,
        complete: bool,
        one_spelling: bool,
        expected_rows: Vec<u64>,
    ) -> Self {
        values.shrink_to_fit();
        let index = Index::of(&values);
        let intervals = if complete { 0 } else { values.len() + 1 };
        Self {
            dictionary: Dictionary {
                kind,
                complete,
                one_spelling,
                values,
                ..Dictionary::default()
            },
            index,
            rows: vec![0; 1 + expected_rows.len()],
            expected_rows,
            sketches: vec![Sketch::EMPTY; intervals],
        }
    }

    pub fn is_complete(&self) -> bool {
        self.dictionary.complete
    }

    /// About the memory of the dictionary that it will give.
    pub fn dictionary_bytes(&self) -> usize {
        size_of::<Dictionary>()
            + self.dictionary.size_bytes()
            + size_of_val(&*self.rows)
            + self.sketches.len() * size_of::<f32>()
    }

    pub fn held_bytes(&self) -> usize {
        self.dictionary_bytes() + self.index.heap_bytes() + size_of_val(&*self.sketches)
    }

    /// The survey's estimate of each code's rows, in a table of `rows` rows. It can be taken once.
    pub fn take_rows_per_code(&mut self, rows: u64) -> Vec<f32> {
        let expected_rows = std::mem::take(&mut self.expected_rows);
        let known: u64 = expected_rows.iter().sum();
        // A quantile's code has few rows, but the value is no rarer than those around it. The floor
        // keeps the sampler from favouring it.
        let floor = match self.is_complete() {
            true => 1,
            false => (known / expected_rows.len() as u64).max(1),
        };
        std::iter::once(rows.saturating_sub(known).max(1))
            .chain(expected_rows.iter().map(|&rows| rows.max(floor)))
            .map(|rows| rows as f32)
            .collect()
    }

    /// Counts `value` and returns its code.
    #[inline]
    pub fn add(&mut self, value: Option<&[u8]>, order: &impl Order) -> u16 {
        let code = value.map_or(0, |value| {
            match self.index.find(&self.dictionary.values, value) {
                Some(index) => self.dictionary.code_of(index),
                None => self.search(value, order),
            }
        });
        self.rows[code] += 1;
        code as u16
    }

    fn search(&mut self, value: &[u8], order: &impl Order) -> usize {
        match self.dictionary.values.search(|stored| order(stored, value)) {
            Ok(index) => {
                self.dictionary.one_spelling = false;
                self.dictionary.code_of(index)
            }
            // Only a source that changed between the scans gets here.
            Err(index) if self.is_complete() => (index + 1).min(self.dictionary.values.len()),
            Err(index) => {
                self.sketches[index].add(xxh3_64(value));
                2 * index + 1
            }
        }
    }

    pub fn finish(self) -> Dictionary<'static> {
        let mut total = 0;
        let running = self.rows.iter().map(|rows| {
            total += rows;
            total
        });
        let distinct = (self.sketches.iter().enumerate())
            .map(|(index, sketch)| sketch.distinct(self.rows[2 * index + 1]));
        Dictionary {
            rows_before: std::iter::once(0).chain(running).collect(),
            interval_distinct: distinct.collect(),
            ..self.dictionary
        }
    }
}

const REGISTERS: usize = 64;

/// A HyperLogLog sketch, small enough to keep thousands. Its standard error is 13%.
#[derive(Clone, Copy)]
struct Sketch([u8; REGISTERS]);

impl Sketch {
    const EMPTY: Self = Self([0; REGISTERS]);

    fn add(&mut self, hash: u64) {
        let register = &mut self.0[hash as usize % REGISTERS];
        *register = (*register).max(hash.leading_zeros() as u8 + 1);
    }

    fn distinct(&self, rows: u64) -> f32 {
        let registers = REGISTERS as f32;
        let harmonic: f32 = self.0.iter().map(|&zeros| (-f32::from(zeros)).exp2()).sum();
        let unused = self.0.iter().filter(|&&zeros| zeros == 0).count();
        let mut estimate = 0.709 * registers * registers / harmonic;
        if estimate < 2.5 * registers && unused > 0 {
            estimate = registers * (registers / unused as f32).ln();
        }
        // An estimate this close to the row count is within the sketch's error, so assume that the
        // values are unique.
        if estimate > 0.7 * rows as f32 {
            estimate = rows as f32;
        }
        estimate.round().max(1.0)
    }
}
