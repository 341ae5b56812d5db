//! A relation's rows, as the model reads them.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;

use code_model::{Drawn, EncodedTable, Key, KeyCounts, MAX_VALUE_BYTES, Options, TrainError};

use super::key_classes::Classes;
use super::progress::{PendingInterrupts, Phase, Progress, ROWS_BETWEEN_REPORTS};
use super::reader::{Portion, Reader, Wanted};
use super::{expressions, resources};
use crate::catalog::Baseline;
use crate::columns::document::Encoded;
use crate::columns::{Comparator, Derived, Extractor, KeyReader, ModelColumn};
use crate::error;
use crate::error::WRONG_STATE;
use crate::pg::formula::Formula;
use crate::pg::memory::Scratch;
use crate::pg::relation::{Relation, Size};
use crate::pg::scan::Tuple;
use crate::pg::{interrupts, subtransaction};

/// An expression that fails on this many rows, and on a tenth of all, is given up.
const MAX_FAILURES: u64 = 1000;
/// A member's rows are estimated from a sample only if it has this many there.
const ENOUGH_SAMPLED: f64 = 1000.0;

/// What is done about an expression's errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Care {
    /// Catching them takes a subtransaction for each row, so the first try does without.
    None,
    /// A row on which it fails has NULL.
    EachRow,
    GivenUp,
}

struct Computed {
    column: usize,
    formula: Formula,
    care: Care,
    failures: u64,
}

/// What changes from row to row.
struct State<'a> {
    extractor: Extractor<'a>,
    computed: Vec<Computed>,
    keys: Vec<(KeyReader, Classes)>,
    read_keys: Vec<Option<Key>>,
}

pub struct Source<'a> {
    columns: &'a [ModelColumn],
    /// For each column, whether it is given as NULL.
    is_skipped: Vec<bool>,
    reader: Reader,
    state: RefCell<State<'a>>,
    tallies: usize,
    /// The expression that is being computed, by its position among them.
    computing: Cell<Option<usize>>,
    rows_read: RefCell<Vec<f64>>,
    comparators: RefCell<Vec<Comparator>>,
    comparisons: Cell<u64>,
    scratch: Scratch,
    scans: Cell<u32>,
    progress: &'a Progress<'a>,
}

pub struct Row<'r> {
    extractor: &'r Extractor<'r>,
    is_skipped: &'r [bool],
    tuple: &'r Tuple,
    page: u32,
}

impl<'a> Source<'a> {
    /// The `skipped` columns are not read.
    pub fn new(
        relation: &Relation,
        portions: Vec<Portion>,
        columns: &'a [ModelColumn],
        skipped: &[usize],
        classes: Vec<Classes>,
        wanted: Wanted,
        progress: &'a Progress<'a>,
    ) -> Self {
        let extractor = Extractor::new(columns);
        let computed = |(column, own): (usize, &ModelColumn)| {
            Some(Computed {
                column,
                formula: own
                    .derived()
                    .filter(|_| !skipped.contains(&column))?
                    .formula(relation)?,
                care: Care::None,
                failures: 0,
            })
        };
        let with_reader = |classes: Classes| {
            let slots = extractor.slots(classes.column).iter().copied();
            (
                KeyReader::new(
                    slots.zip(columns[classes.column].inputs()),
                    &classes.referenced,
                ),
                classes,
            )
        };
        Self {
            is_skipped: (0..columns.len())
                .map(|column| skipped.contains(&column))
                .collect(),
            rows_read: RefCell::new(vec![0.0; portions.len()]),
            reader: Reader::new(portions, extractor.attributes(), wanted),
            tallies: extractor.tallies(),
            state: RefCell::new(State {
                computed: columns.iter().enumerate().filter_map(computed).collect(),
                keys: classes.into_iter().map(with_reader).collect(),
                read_keys: Vec::new(),
                extractor,
            }),
            computing: Cell::new(None),
            comparators: RefCell::new(columns.iter().map(ModelColumn::comparator).collect()),
            comparisons: Cell::new(0),
            scratch: Scratch::new(),
            scans: Cell::new(0),
            columns,
            progress,
        }
    }

    /// Starts over with more care whenever an expression fails.
    pub fn encode(&self, options: &Options) -> EncodedTable {
        let encode = || resources::or_raise(code_model::encode(self, options, &PendingInterrupts));
        if self.state.borrow().computed.is_empty() {
            return encode();
        }
        loop {
            let cause = match subtransaction::attempt_expecting(
                || self.computing.get().is_some(),
                encode,
            ) {
                Ok(table) => return table,
                Err(cause) => cause,
            };
            let failed = self
                .computing
                .take()
                .expect("only an expression's error is caught");
            let computed = &mut self.state.borrow_mut().computed[failed];
            if computed.care == Care::EachRow {
                (self.columns[computed.column].derived())
                    .inspect(|derived| expressions::leave_out(derived, &cause.to_string()));
            }
            computed.care = if computed.care == Care::None {
                Care::EachRow
            } else {
                Care::GivenUp
            };
            self.scans.set(0);
        }
    }

    /// The columns whose expressions were given up, and which hold only NULL.
    pub fn given_up(&self) -> Vec<usize> {
        (self.state.borrow().computed.iter())
            .filter(|computed| computed.care == Care::GivenUp)
            .map(|computed| computed.column)
            .collect()
    }

    fn scale(&self) -> f64 {
        self.reader.drawn().map_or(1.0, |drawn| drawn.scale)
    }

    /// For each portion, with the rows that the last scan found.
    pub fn baselines(&self) -> Vec<Baseline> {
        let baseline = |(size, &read): (Size, &f64)| Baseline {
            rows: if self.scale() == 1.0 || read >= ENOUGH_SAMPLED {
                (read * self.scale()).round()
            } else {
                size.rows
            },
            pages: size.pages,
            counted_rows: size.counted_rows,
            file: Some(size.file),
            ..Baseline::default()
        };
        self.reader
            .sizes()
            .zip(&*self.rows_read.borrow())
            .map(baseline)
            .collect()
    }

    pub fn key_counts(&self) -> Vec<(usize, KeyCounts<'static>)> {
        let counts = |(_, classes): &(KeyReader, Classes)| {
            let class = self.columns[classes.column]
                .derived()
                .and_then(Derived::key_class);
            let is_referenced = class.is_some_and(|class| class.is_referenced);
            (
                classes.column,
                classes
                    .counter
                    .finish(self.scale(), is_referenced, classes.is_unique),
            )
        };
        self.state.borrow().keys.iter().map(counts).collect()
    }
}

impl State<'_> {
    #[inline]
    fn load(&mut self, tuple: &Tuple, rows: u64, computing: &Cell<Option<usize>>) {
        let Self {
            extractor,
            computed,
            keys,
            read_keys,
        } = self;
        read_keys.clear();
        read_keys.extend(keys.iter_mut().map(|(reader, classes)| {
            reader
                .read(tuple)
                .inspect(|&key| classes.counter.prefetch(key))
        }));
        extractor.load(tuple);
        extractor.load_words(tuple);
        for ((_, classes), key) in keys.iter_mut().zip(read_keys) {
            let class = key.map(|key| [classes.counter.classify(key)]);
            extractor.set(classes.column, class.as_ref().map(|class| &class[..]));
        }
        for (
            position,
            Computed {
                column,
                formula,
                care,
                failures,
            },
        ) in computed.iter_mut().enumerate()
        {
            computing.set(Some(position));
            let mut compute = || {
                formula
                    .of_tuple(tuple, extractor.slots(*column))
                    .map(Encoded::from_slice)
            };
            let value = match care {
                Care::None => compute(),
                Care::GivenUp => None,
                Care::EachRow => subtransaction::attempt(compute).unwrap_or_else(|cause| {
                    *failures += 1;
                    if *failures > MAX_FAILURES.max(rows / 10) {
                        error::raise(WRONG_STATE, format!("it fails on many rows: {cause}"), "");
                    }
                    None
                }),
            };
            computing.set(None);
            extractor.set(*column, value.as_deref());
        }
    }
}

impl code_model::Source for Source<'_> {
    type Row<'r> = Row<'r>;

    fn kinds(&self) -> Vec<code_model::Kind> {
        self.columns.iter().map(ModelColumn::kind).collect()
    }

    #[inline]
    fn compare(&self, column: usize, a: &[u8], b: &[u8]) -> Ordering {
        let comparator = &mut self.comparators.borrow_mut()[column];
        if !matches!(comparator, Comparator::Function(_)) {
            return comparator.compare(a, b);
        }
        interrupts::check();
        if self
            .comparisons
            .replace(self.comparisons.get() + 1)
            .is_multiple_of(ROWS_BETWEEN_REPORTS)
        {
            self.progress.give_way();
        }
        self.scratch.run(|| comparator.compare(a, b))
    }

    #[inline]
    fn sort_key(&self, column: usize, value: &[u8]) -> Option<u64> {
        self.comparators.borrow()[column].sort_key(value)
    }

    fn tallies(&self) -> usize {
        self.tallies
    }

    fn drawn(&self) -> Option<Drawn> {
        self.reader.drawn()
    }

    fn scan(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let phase = if self.scans.replace(self.scans.get() + 1) == 0 {
            Phase::Surveying
        } else {
            Phase::Counting
        };
        let (state, rows_read) = (
            &mut *self.state.borrow_mut(),
            &mut *self.rows_read.borrow_mut(),
        );
        let expected = if phase == Phase::Counting {
            rows_read.iter().sum::<f64>() as u64
        } else {
            self.reader.expected_rows()
        };
        rows_read.fill(0.0);
        state
            .keys
            .iter_mut()
            .for_each(|(_, classes)| classes.counter.restart());
        state
            .computed
            .iter_mut()
            .for_each(|computed| computed.failures = 0);
        let (partition, mut done) = (self.columns.iter().position(ModelColumn::is_partition), 0);
        self.reader.scan(|portion, page, tuple| {
            self.progress.count_row(phase, &mut done, expected);
            rows_read[portion] += 1.0;
            state.load(tuple, done, &self.computing);
            partition.inspect(|&column| {
                state.extractor.set(
                    column,
                    Some(&(self.reader.member_at(portion) as u32).to_le_bytes()),
                )
            });
            visit(&Row {
                extractor: &state.extractor,
                is_skipped: &self.is_skipped,
                tuple,
                page,
            })
        })
    }
}

impl code_model::Row for Row<'_> {
    #[inline]
    fn is_too_long(&self, column: usize) -> bool {
        self.extractor.toasted_length(self.tuple, column) > MAX_VALUE_BYTES
            && !self.is_skipped[column]
    }

    #[inline(always)]
    fn value(&self, column: usize) -> Option<&[u8]> {
        if self.is_skipped[column] {
            return None;
        }
        self.extractor.value(self.tuple, column)
    }

    fn items(&self, tally: usize) -> &[u64] {
        self.extractor.items(tally)
    }

    fn page(&self) -> u32 {
        self.page
    }
}
