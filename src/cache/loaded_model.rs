//! A model, opened and matched with its relation's present columns.

use std::cell::OnceCell;
use std::rc::Rc;
use std::time::Duration;

use code_model::Model;

use super::opening::{self, ReadSegment};
use super::segment::{Bytes, Segment};
use crate::catalog::shared_file::Companion;
use crate::catalog::{Entry, Record};
use crate::columns::{Derivation, Derived, Input, ModelColumn, ModelledAttribute, StoredColumn};
use crate::pg::attribute::Attribute;
use crate::pg::expr::Expr;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::predicate::Purpose;
use crate::pg::relation::{Lock, Relation};
use crate::pg::subtransaction::Failure;
use crate::pg::sys_scan::Version;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{predicate, subtransaction, text, transaction, types};

const MAX_PARSE_TIME: Duration = Duration::from_millis(100);

pub struct LoadedModel {
    pub record: Record,
    /// In the model's order.
    pub columns: Vec<ModelColumn>,
    /// That of the training, and then those that were appended.
    pub segments: Vec<Rc<Segment>>,
    /// Some column is a part of a `tsvector` or a range.
    pub has_parts: bool,
    version: Version,
    /// For each column that is an expression, its tree once that was needed.
    expressions: Vec<OnceCell<Option<OwnedExpr>>>,
}

impl LoadedModel {
    /// The error says what is wrong with the model.
    pub(super) fn open(mut entry: Entry, read_appended: ReadSegment) -> Result<Self, String> {
        let record = entry.record.take().ok_or("its definition cannot be read")?;
        let resolve = |column: &StoredColumn| column.resolve(record.relation);
        let columns: Vec<_> = record.columns.iter().map(resolve).collect();
        let version = entry.version;
        let mut segments = opening::segments(entry, &record, &columns, read_appended)?;
        let in_use = record.members_in_use();
        if in_use.len() < record.members.len() {
            let partition_column = columns.iter().rposition(ModelColumn::is_partition);
            for segment in &mut segments {
                segment.share_in_use = segment.share_of(partition_column, &in_use);
            }
        }
        Ok(Self {
            expressions: columns.iter().map(|_| OnceCell::new()).collect(),
            version,
            segments: segments.into_iter().map(Rc::new).collect(),
            has_parts: (record.columns.iter())
                .any(|column| matches!(column.derivation(), Some(Derivation::Part { .. }))),
            record,
            columns,
        })
    }

    /// False once one of its files may not be read any more. It must then be opened again.
    pub(super) fn is_intact(&self) -> bool {
        // The appended segments share one file.
        (self.segments.iter().take(2)).all(|segment| segment.bytes().is_intact())
    }

    /// That of the training, without what was appended.
    pub fn model(&self) -> &Model<'_> {
        self.segments[0].model()
    }

    pub fn size_bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.size_bytes).sum()
    }

    /// The rows that its segments stand for, less those of members that it has given up.
    pub fn trained_rows(&self) -> f64 {
        let of_segment =
            |segment: &Rc<Segment>| segment.share_in_use * segment.model().table_rows() as f64;
        self.segments.iter().map(of_segment).sum::<f64>().round()
    }

    /// The attributes whose values can be used, each after its position in the model.
    pub fn attributes(&self) -> impl Iterator<Item = (usize, &ModelledAttribute)> {
        let columns = self.columns.iter().enumerate();
        columns.filter_map(|(index, column)| Some((index, column.attribute()?)))
    }

    pub fn partition_column(&self) -> Option<usize> {
        self.columns.iter().rposition(ModelColumn::is_partition)
    }

    /// The position of the segment that holds most of a member's rows.
    pub fn main_segment(&self, member: usize) -> usize {
        let rows = |&position: &usize| {
            let segment = &self.segments[position];
            (segment.share_of(self.partition_column(), &[member])
                * segment.model().table_rows() as f64) as u64
        };
        // Among equals, the last is the greatest.
        (0..self.segments.len()).rev().max_by_key(rows).unwrap_or(0)
    }

    /// In the whole table. The segments may each have another commonest value, so it can be too high.
    pub fn most_rows_of_a_value(&self, column: usize) -> f64 {
        let segments = self.segments.iter();
        segments
            .map(|segment| segment.most_rows_of_a_value(column))
            .sum()
    }

    /// Whether it has a column that can no longer be read.
    pub fn has_lost_column(&self) -> bool {
        (self.columns.iter().zip(&self.record.columns))
            .any(|(column, stored)| column.is_lost() && *stored != StoredColumn::Unused)
    }

    pub fn derived(&self) -> impl Iterator<Item = (usize, &Derived)> {
        let columns = self.columns.iter().enumerate();
        columns.filter_map(|(index, column)| Some((index, column.derived()?)))
    }

    /// The tally that a column stands for.
    pub fn tally_of(&self, column: usize) -> Option<usize> {
        let has_tally =
            |stored: &&StoredColumn| stored.derivation().is_some_and(Derivation::has_tally);
        let tally = self.record.columns[..column]
            .iter()
            .filter(has_tally)
            .count();
        (tally < self.model().tallies()).then_some(tally)
    }

    /// A column's expression over the trained relation, unless that can no longer be read.
    pub fn expression(&self, column: usize) -> Option<Expr<'_>> {
        let derived = self.columns[column]
            .derived()
            .filter(|derived| matches!(derived.derivation, Derivation::Expression(_)))?;
        if self.expressions[column].get().is_none() {
            let relation = Relation::peek(self.record.relation, Lock::Read)?;
            let has_type = |parsed: &OwnedExpr| {
                types::base_type(parsed.expr().type_id()) == derived.column_type.type_id
            };
            let parse = || derived.parse(&relation, Purpose::Planning).filter(has_type);
            let parsed =
                match subtransaction::attempt_within(&TimeAllowance::new(MAX_PARSE_TIME), parse) {
                    Err(Failure::Parallel) => return None,
                    parsed => parsed.ok().flatten(),
                };
            let _ = self.expressions[column].set(parsed);
        }
        self.expressions[column]
            .get()?
            .as_ref()
            .map(OwnedExpr::expr)
    }

    /// A file of this model's that all backends see, unless the model is this one's alone.
    pub fn companion(&self, suffix: &str) -> Option<Companion> {
        let is_shared = matches!(self.segments[0].bytes(), Bytes::Shared(_))
            && !transaction::is_current(self.version.xmin);
        is_shared.then(|| Companion::new(self.record.relation, self.version, suffix))
    }

    /// A column's name or expression, or `None` if what it reads was dropped.
    pub fn column_name(&self, column: usize) -> Option<String> {
        let (stored, relation) = (&self.record.columns[column], self.record.relation);
        let name = |input: &Input| Some(Attribute::find(relation, input.number?)?.name());
        let names: Vec<String> = stored.inputs().iter().map(name).collect::<Option<_>>()?;
        Some(match (stored, self.expression(column)) {
            (_, Some(expr)) => predicate::deparse(expr, relation),
            (StoredColumn::Attribute(_), _) => names.concat(),
            (StoredColumn::Partition, _) => "tableoid".to_owned(),
            (StoredColumn::Unused, _) => return None,
            (StoredColumn::Derived { derivation, .. }, _) => derivation.describe(&Vec::from_iter(
                names.iter().map(|name| text::quote_identifier(name)),
            )),
        })
    }
}
