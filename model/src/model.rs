//! A trained model: a dictionary for each column, the blocks, and a sample.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use crate::arrays::Arrays;
use crate::block::Block;
use crate::columns::{Dictionary, Lookup, ValueSet};
use crate::error::{FormatError, ensure};
use crate::keys::KeyCounts;
use crate::sample::Sample;

/// A table's joint distribution. It owns its arrays after training, and borrows them once opened.
#[derive(Debug, Clone, Default)]
pub struct Model<'a> {
    pub(crate) rows: u64,
    pub(crate) table_rows: u64,
    pub(crate) sample_rows: Option<u64>,
    /// The mean error on the training workload. A warm start must come close to it to be accepted.
    pub(crate) workload_error: f64,
    pub(crate) columns: Vec<Dictionary<'a>>,
    /// How many of the last columns are side columns.
    pub(crate) side_columns: usize,
    pub(crate) blocks: Vec<Block<'a>>,
    pub(crate) sample: Sample<'a>,
    /// Each is a column and two, or the same one twice, that tell much about it.
    pub(crate) dependencies: Cow<'a, [[u16; 3]]>,
    pub(crate) tallies: Vec<Dictionary<'a>>,
    /// For the columns that hold key classes.
    pub(crate) keys: Vec<(usize, KeyCounts<'a>)>,
}

impl<'a> Model<'a> {
    /// The rows that training read.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The rows that the table had, which are an estimate if not all were read.
    pub fn table_rows(&self) -> u64 {
        self.table_rows
    }

    /// The table's rows for each one that was read.
    pub fn scale(&self) -> f64 {
        (self.table_rows as f64 / self.rows.max(1) as f64).max(1.0)
    }

    /// The number of rows that the blocks were fitted to, or `None` if that was the whole table.
    pub fn sample_rows(&self) -> Option<u64> {
        self.sample_rows
    }

    pub fn columns(&self) -> &[Dictionary<'a>] {
        &self.columns
    }

    /// How many of the last columns are side columns.
    pub fn side_columns(&self) -> usize {
        self.side_columns
    }

    /// Whether a column is kept out of the blocks, and related to the others by the sample.
    pub fn is_side(&self, column: usize) -> bool {
        column + self.side_columns >= self.columns.len()
    }

    /// In the order of preference. A column in no block is independent of the others.
    pub fn blocks(&self) -> &[Block<'a>] {
        &self.blocks
    }

    /// Empty in a model of format 1, and in one that had no room for it.
    pub fn sample(&self) -> &Sample<'a> {
        &self.sample
    }

    /// Whether its sample holds every row that was read, and stands in for blocks.
    pub fn is_listed(&self) -> bool {
        self.blocks.is_empty() && self.rows > 0 && self.sample.len() as u64 == self.rows
    }

    pub fn tallies(&self) -> usize {
        self.tallies.len()
    }

    /// The share of rows that hold `item` in a tally. It is an average for a rare item.
    pub fn share_holding(&self, tally: usize, item: u64) -> f64 {
        self.items_per_row(tally, &(item..=item)).min(1.0)
    }

    /// How many of `items` a row holds in a tally, on average.
    pub fn items_per_row(&self, tally: usize, items: &RangeInclusive<u64>) -> f64 {
        let dictionary = &self.tallies[tally];
        let [first, last] = [*items.start(), *items.end()].map(|item| {
            let found = dictionary.locate(|stored| stored.cmp(&item.to_be_bytes()));
            found.range(position_in_interval(item, found))
        });
        let run = ValueSet::from(first.at_least()).intersection(&last.at_most().into());
        dictionary.selectivity(&run) * dictionary.rows() as f64 / self.rows.max(1) as f64
    }

    pub fn key_counts(&self, column: usize) -> Option<&KeyCounts<'a>> {
        self.keys
            .iter()
            .find(|(own, _)| *own == column)
            .map(|(_, counts)| counts)
    }

    /// Each after its column. Each adds [`KeyCounts::BYTES`] to the model.
    pub fn set_key_counts(&mut self, counts: Vec<(usize, KeyCounts<'a>)>) {
        self.keys = counts;
    }

    pub(crate) fn size_bytes(&self) -> usize {
        self.columns
            .iter()
            .chain(&self.tallies)
            .map(Dictionary::size_bytes)
            .sum::<usize>()
            + self.blocks.iter().map(Block::size_bytes).sum::<usize>()
            + self.sample.size_bytes()
            + size_of_val(&*self.dependencies)
            + self.keys.len() * KeyCounts::BYTES
    }

    /// The arrays that every format begins with.
    pub(crate) fn first_arrays(&mut self, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
        self.columns.iter_mut().try_for_each(|c| c.arrays(arrays))?;
        self.blocks.iter_mut().try_for_each(|b| b.arrays(arrays))
    }

    /// Checks all that estimation relies on, so that it can neither panic nor give a NaN.
    pub(crate) fn validate(&self) -> Result<(), FormatError> {
        let width = self.columns.len();
        ensure(
            self.table_rows >= self.rows && self.side_columns <= width,
            "row count",
        )?;
        for column in &self.columns {
            column.validate()?;
            ensure(column.rows() == self.rows, "row count")?;
        }
        self.tallies.iter().try_for_each(Dictionary::validate)?;
        self.sample.validate(&self.columns)?;
        ensure(
            self.dependencies
                .as_flattened()
                .iter()
                .all(|&c| usize::from(c) < width),
            "dependency",
        )?;
        ensure(
            self.keys
                .iter()
                .all(|(column, counts)| *column < width && counts.is_sound()),
            "key count",
        )?;
        (self.blocks.iter()).try_for_each(|block| block.validate(&self.columns))
    }
}

/// Where an item that a tally does not store lies between two that it does, strictly inside 0 to 1.
fn position_in_interval(item: u64, found: Lookup) -> f64 {
    let Lookup::Interval { below, above, .. } = found else {
        return 0.5;
    };
    let stored = |bytes: Option<&[u8]>| Some(u64::from_be_bytes(*bytes?.first_chunk()?));
    let (low, high) = (
        stored(below).unwrap_or(0),
        stored(above).unwrap_or(u64::MAX),
    );
    let position = item.saturating_sub(low) as f64 / high.saturating_sub(low).max(1) as f64;
    position.clamp(1e-9, 1.0 - 1e-9)
}
