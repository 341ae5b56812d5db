//! A relation's rows, and those of its partitions or children, as the model reads them.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;

use code_model::{Kind, MAX_VALUE_BYTES, TrainError};

use super::progress::{Phase, Progress};
use crate::catalog::Baseline;
use crate::columns::{Comparator, ModelColumn};
use crate::error::{self, PAST_LIMIT, WRONG_STATE};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::scan::{self, Tuple};
use crate::pg::{Oid, inheritance, interrupts};

const MAX_MEMBERS: usize = 30_000;
const ROWS_BETWEEN_REPORTS: u64 = 1024;

struct Member {
    table: Relation,
    attributes: Vec<Attribute>,
    baseline: Cell<Baseline>,
}

pub struct Source<'a> {
    columns: &'a [ModelColumn],
    /// For each column that is an attribute, its position in a scanned tuple.
    slots: Vec<usize>,
    members: Vec<Member>,
    comparators: RefCell<Vec<Comparator>>,
    comparisons: Cell<u64>,
    scratch: Scratch,
    scans: Cell<u32>,
    progress: &'a Progress<'a>,
}

pub struct Row<'r> {
    columns: &'r [ModelColumn],
    slots: &'r [usize],
    tuple: &'r Tuple,
    member: [u8; 4],
}

/// The tables that hold the relation's rows: itself, and its partitions or children.
pub fn members(relation: &Relation) -> Vec<Relation> {
    let descendants = inheritance::with_descendants(relation.oid());
    if descendants.len() > MAX_MEMBERS {
        error::raise(
            PAST_LIMIT,
            format!(
                "the relation has {} partitions or children",
                descendants.len() - 1
            ),
            format!("A model covers at most {MAX_MEMBERS} tables. Train the partitions below it."),
        );
    }
    let opened = descendants
        .into_iter()
        .filter_map(|oid| Relation::open(oid, Lock::Read));
    opened
        .filter(|table| table.kind() != relation::Kind::Partitioned && table.is_readable())
        .collect()
}

impl<'a> Source<'a> {
    pub fn new(
        members: Vec<Relation>,
        columns: &'a [ModelColumn],
        progress: &'a Progress<'a>,
    ) -> Self {
        let member = |table: Relation| {
            let attributes = (columns.iter().filter_map(ModelColumn::attribute))
                .map(|modelled| modelled.attribute.counterpart(table.oid()));
            let Some(attributes) = attributes.collect() else {
                error::raise(
                    WRONG_STATE,
                    "a partition or child changed while training started",
                    "Train again.",
                );
            };
            let size = table.size();
            let baseline = Cell::new(Baseline {
                rows: size.rows,
                pages: size.pages,
                counted_rows: size.counted_rows,
                absorbed: 0.0,
            });
            Member {
                table,
                attributes,
                baseline,
            }
        };
        let slots = columns.iter().scan(0, |next, column| {
            let slot = *next;
            *next += usize::from(column.attribute().is_some());
            Some(slot)
        });
        Self {
            members: members.into_iter().map(member).collect(),
            slots: slots.collect(),
            comparators: RefCell::new(columns.iter().map(ModelColumn::comparator).collect()),
            comparisons: Cell::new(0),
            scratch: Scratch::new(),
            scans: Cell::new(0),
            columns,
            progress,
        }
    }

    pub fn members(&self) -> Vec<Oid> {
        self.members
            .iter()
            .map(|member| member.table.oid())
            .collect()
    }

    /// With the rows that the last scan found.
    pub fn baselines(&self) -> Vec<Baseline> {
        self.members
            .iter()
            .map(|member| member.baseline.get())
            .collect()
    }
}

impl code_model::Source for Source<'_> {
    type Row<'r> = Row<'r>;

    fn kinds(&self) -> Vec<Kind> {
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

    fn scan(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let is_first = self.scans.replace(self.scans.get() + 1) == 0;
        let phase = if is_first {
            Phase::Surveying
        } else {
            Phase::Counting
        };
        let expected = self
            .baselines()
            .iter()
            .map(|baseline| baseline.rows as u64)
            .sum();
        let mut done = 0_u64;
        for (
            position,
            Member {
                table,
                attributes,
                baseline,
            },
        ) in (0_u32..).zip(&self.members)
        {
            let before = done;
            let visit_tuple = |tuple: &Tuple| {
                if done.is_multiple_of(ROWS_BETWEEN_REPORTS) {
                    self.progress.update(phase, done, expected);
                }
                done += 1;
                let (columns, member) = (self.columns, position.to_le_bytes());
                visit(&Row {
                    columns,
                    slots: &self.slots,
                    tuple,
                    member,
                })
            };
            if table.kind() == relation::Kind::Stored {
                scan::table(table, attributes, visit_tuple)?;
            } else {
                let name = table.qualified_name();
                scan::query(&format!("ONLY {name}"), attributes, visit_tuple)?;
            }
            let rows = (done - before) as f64;
            baseline.set(Baseline {
                rows,
                ..baseline.get()
            });
        }
        Ok(())
    }
}

impl code_model::Row for Row<'_> {
    #[inline]
    fn is_too_long(&self, column: usize) -> bool {
        self.columns[column].attribute().is_some()
            && self.tuple.toasted_length(self.slots[column]) > MAX_VALUE_BYTES
    }

    #[inline(always)]
    fn value(&self, column: usize) -> Option<&[u8]> {
        match &self.columns[column] {
            ModelColumn::Attribute(modelled) => modelled
                .column_type
                .to_stored(self.tuple.bytes(self.slots[column])?),
            ModelColumn::Partition => Some(&self.member),
            ModelColumn::Lost => None,
        }
    }
}
