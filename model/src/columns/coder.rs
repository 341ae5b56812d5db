//! The second scan of a column: a code for each value, and the rows of each code.

use xxhash_rust::xxh3::xxh3_64;

use super::dictionary::{Dictionary, Kind};
use super::sketch::Sketch;
use super::values::{Index, Order, Values};

pub(crate) struct Coder {
    dictionary: Dictionary<'static>,
    index: Index,
    /// The survey's estimate of each code's rows, starting at code 1.
    expected_rows: Vec<u64>,
    rows: Vec<u64>,
    /// One for each interval between stored values.
    sketches: Vec<Sketch<64>>,
    /// The stored values' sort keys, if the dictionary has intervals and the source has keys.
    sort_keys: Vec<u64>,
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
            sort_keys: Vec::new(),
        }
    }

    /// Lets most searches compare integers. See [`crate::Source::sort_key`].
    pub fn use_sort_keys(&mut self, sort_key: impl Fn(&[u8]) -> Option<u64>) {
        if !self.is_complete() {
            let keys: Option<Vec<u64>> = self.dictionary.values().map(sort_key).collect();
            self.sort_keys = keys.filter(|keys| keys.is_sorted()).unwrap_or_default();
            self.sort_keys.shrink_to_fit();
        }
    }

    pub fn codes(&self) -> usize {
        self.rows.len()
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
        self.dictionary_bytes()
            + self.index.heap_bytes()
            + size_of_val(&*self.sketches)
            + size_of_val(&*self.sort_keys)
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
    pub fn add(
        &mut self,
        value: Option<&[u8]>,
        sort_key: impl Fn(&[u8]) -> Option<u64>,
        order: &impl Order,
    ) -> u16 {
        let code = value.map_or(0, |value| {
            match self.index.find(&self.dictionary.values, value) {
                Some(index) => self.dictionary.code_of(index),
                None => self.search(value, sort_key(value), order),
            }
        });
        self.rows[code] += 1;
        code as u16
    }

    fn search(&mut self, value: &[u8], sort_key: Option<u64>, order: &impl Order) -> usize {
        let (values, keys) = (&self.dictionary.values, &self.sort_keys);
        let candidates = match sort_key.filter(|_| !keys.is_empty()) {
            None => 0..values.len(),
            Some(key) => {
                let first = keys.partition_point(|&stored| stored < key);
                match keys.get(first) == Some(&key) {
                    true => first..first + keys[first..].partition_point(|&stored| stored == key),
                    false => first..first,
                }
            }
        };
        match values.search_in(candidates, |stored| order(stored, value)) {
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

    /// `growth` is the table's distinct values for each one that was read.
    pub fn finish(self, growth: f64) -> Dictionary<'static> {
        let mut total = 0;
        let running = self.rows.iter().map(|rows| {
            total += rows;
            total
        });
        let mut dictionary = Dictionary {
            rows_before: std::iter::once(0).chain(running).collect(),
            interval_distinct: self.interval_distinct().into(),
            ..self.dictionary
        };
        let read = dictionary.count_distinct();
        dictionary.distinct = (read * growth).round();
        // The values that were not read lie in the intervals.
        let stored = dictionary.values.len() as f64;
        if growth > 1.0 && read > stored {
            let factor = ((dictionary.distinct - stored) / (read - stored)).max(1.0) as f32;
            (dictionary.interval_distinct.to_mut().iter_mut()).for_each(|values| *values *= factor);
        }
        dictionary
    }

    /// One sketch is off by 13%, but their sum is not. So only the sum tells a unique column.
    fn interval_distinct(&self) -> Vec<f32> {
        let rows = || (0..self.sketches.len()).map(|index| self.rows[2 * index + 1] as f32);
        let estimates = self.sketches.iter().map(Sketch::distinct);
        let noise = 0.04 + 0.4 / (self.sketches.len() as f32).sqrt();
        let is_unique = estimates.clone().sum::<f32>() > (1.0 - noise) * rows().sum::<f32>();
        let distinct = |(estimate, rows): (f32, f32)| match is_unique {
            true => rows.max(1.0),
            false => estimate.min(rows).round().max(1.0),
        };
        estimates.zip(rows()).map(distinct).collect()
    }
}
