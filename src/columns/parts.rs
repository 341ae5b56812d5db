//! The values of the columns that are parts of one `tsvector` or range.

use pgrx::pg_sys as oids;
use smallvec::smallvec;

use super::derivation::Part;
use super::document::Encoded;
use super::span::{Span, SpanReader};
use super::words;
use crate::pg::{Oid, types};

/// A kind of value that is modelled by its parts.
#[derive(Clone, Copy)]
pub enum Whole {
    Words,
    Range(SpanReader),
}

impl Whole {
    pub fn of(type_id: Oid) -> Option<Self> {
        match types::base_type(type_id) {
            oids::TSVECTOROID => Some(Self::Words),
            other => SpanReader::of(other).map(Self::Range),
        }
    }

    /// The parts that every clause on it may need.
    pub fn basic_parts(self) -> &'static [Part] {
        match self {
            Self::Words => &[Part::WordCount, Part::HasPositions],
            Self::Range(_) => &[Part::First, Part::Last, Part::Length],
        }
    }
}

/// Takes apart one value after another.
pub struct PartReader {
    whole: Whole,
    span: Option<Span>,
    /// `None` for NULL. The first so many items of `vocabulary` are the words'.
    word_count: Option<usize>,
    has_positions: bool,
    vocabulary: Vec<u64>,
    usage: Vec<u64>,
}

impl PartReader {
    pub fn new(whole: Whole) -> Self {
        Self {
            whole,
            span: None,
            word_count: None,
            has_positions: false,
            vocabulary: Vec::new(),
            usage: Vec::new(),
        }
    }

    /// `bytes` must come from a value of the type that the [`Whole`] was made for.
    pub fn load(&mut self, bytes: Option<&[u8]>) {
        self.vocabulary.clear();
        self.usage.clear();
        match self.whole {
            Whole::Range(reader) => self.span = bytes.map(|range| reader.of_range(range)),
            Whole::Words => {
                self.word_count =
                    bytes.map(|vector| words::add_vocabulary(vector, &mut self.vocabulary));
                self.has_positions =
                    bytes.is_some_and(|vector| words::add_usage(vector, &mut self.usage));
            }
        }
    }

    pub fn value(&self, part: &Part) -> Option<Encoded> {
        let number = |number: f64| Encoded::from_slice(&number.to_le_bytes());
        Some(match part {
            Part::First => number(self.span?.first),
            Part::Last => number(self.span?.last),
            Part::Length => number(self.span?.length()),
            Part::WordCount => Encoded::from_slice(&(self.word_count? as i32).to_le_bytes()),
            Part::HasPositions => self
                .word_count
                .map(|_| smallvec![self.has_positions.into()])?,
            Part::HasWord { item, .. } => {
                let words = &self.vocabulary[..self.word_count?];
                smallvec![words.binary_search(item).is_ok().into()]
            }
        })
    }

    /// For a part that has a tally.
    pub fn items(&self, part: &Part) -> &[u64] {
        if *part == Part::WordCount {
            &self.vocabulary
        } else {
            &self.usage
        }
    }
}
