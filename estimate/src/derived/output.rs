//! One query level's result, and what the filters of the level above leave of it.

use std::rc::Rc;

use code_model::{Precision, surviving_values};

use super::cohort::{Counts, Measure};
use super::grouped::Grouped;
use super::keys;
use super::renamed::{self, Renaming, Shown};
use crate::condition::Clauses;
use crate::derivation::{Derivation, KeyRows};
use crate::estimate::Estimate;
use crate::filter::Filter;
use crate::group::GroupKey;
use crate::join::{Column, Key};
use crate::memo::Memo;
use crate::relation::{Derived, Relation};
use crate::table::ColumnNumber;

/// What one of the result's columns is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Column(Column),
    /// The `min` or `max` of a column in each group.
    Extreme(Column),
    /// Its group's size, or its rank in its partition.
    Measured(Measure),
    Unknown,
}

impl Origin {
    pub fn column(self) -> Option<Column> {
        match self {
            Self::Column(column) | Self::Extreme(column) => Some(column),
            Self::Measured(_) | Self::Unknown => None,
        }
    }
}

/// One of the input's tables, under more clauses from the level above.
#[derive(Clone)]
struct Narrowing {
    before: Rc<Filter>,
    after: Rc<Filter>,
}

#[derive(Clone)]
pub struct Output {
    /// Its `FROM` clause.
    pub(super) input: Relation,
    /// For its first column, and so on.
    origins: Vec<Origin>,
    pub rows: Estimate,
    /// For `GROUP BY` or `DISTINCT`, and for a window's partitions.
    pub groups: Option<Grouped>,
    pub partitions: Option<Grouped>,
    narrowings: Vec<Narrowing>,
}

impl Output {
    pub fn new(input: Relation, mut origins: Vec<Origin>, rows: f64) -> Self {
        for origin in &mut origins {
            if let Origin::Column(column) = *origin
                && input
                    .filter_with(column)
                    .is_some_and(|filter| filter.is_extreme(column.number))
            {
                *origin = Origin::Extreme(column);
            }
        }
        Self {
            rows: Estimate {
                value: rows,
                precision: input.rows().precision.max(Precision::Fitted),
            },
            input,
            origins,
            groups: None,
            partitions: None,
            narrowings: Vec::new(),
        }
    }

    pub fn origin(&self, number: ColumnNumber) -> Origin {
        let position = usize::try_from(number - 1).ok();
        let origin = position.and_then(|position| self.origins.get(position));
        origin.copied().unwrap_or(Origin::Unknown)
    }

    /// The same level over another input, which has `factor` times the rows.
    pub(super) fn with_input(&self, input: Relation, factor: f64) -> Self {
        Self::new(input, self.origins.clone(), factor * self.rows.value)
    }

    /// Keeps the rows whose measure is within `counts`, and returns their share.
    pub fn bound(&mut self, measure: Measure, counts: Counts) -> Option<f64> {
        let grouped = match measure {
            Measure::Size => self.groups.as_mut(),
            Measure::Rank => self.partitions.as_mut(),
        }?;
        let before = grouped.rows();
        *grouped = grouped.bounded(counts);
        let share = share_of(before, grouped.rows());
        Some(self.keep(share))
    }

    fn keep(&mut self, share: f64) -> f64 {
        self.rows.value *= share;
        share
    }

    /// Keeps the rows that pass some clauses on the table that column `number` comes from, and returns
    /// their share. That is of those clauses that stay modelled. `prior` is as for [`Filter::new`].
    pub fn narrow(
        &mut self,
        number: ColumnNumber,
        clauses: &mut Clauses,
        prior: &dyn Fn(&[usize]) -> f64,
    ) -> Option<f64> {
        let before = self
            .input
            .filter_with(self.origin(number).column()?)?
            .clone();
        let alone = Filter::new(before.scan.clone(), clauses.clone(), prior);
        *clauses = alone.clauses.clone();
        let after = Rc::new(before.and(&alone).filter(|_| clauses.has_modelled())?);

        let partners = keys::partners(&self.input, &before);
        let partners = Vec::from_iter(&partners);
        let rows_of = |filter: &Filter| filter.scan.weighted_selectivity(&filter.region, &partners);
        let [all, kept] = (self.groups_of(&before).zip(self.groups_of(&after)))
            .map_or_else(|| [rows_of(&before), rows_of(&after)], Into::into);
        self.narrowings.push(Narrowing { before, after });
        Some(self.keep(alone.share_among(all, kept)))
    }

    /// The groups under a filter, if all that is grouped by is that table's.
    fn groups_of(&self, filter: &Filter) -> Option<f64> {
        let (scan, grouped) = (&filter.scan, self.groups.as_ref()?);
        let of_table = |column: &Column| {
            (scan.usable_column(column.number)).filter(|_| column.table == scan.range_index)
        };
        let columns: Vec<usize> = grouped
            .columns
            .iter()
            .map(of_table)
            .collect::<Option<_>>()?;
        (!grouped.has_other_expressions && !columns.is_empty())
            .then(|| scan.distinct(&filter.region, None, &columns))
    }

    fn narrowed<'a>(&'a self, filter: &'a Rc<Filter>) -> &'a Rc<Filter> {
        let narrowing = (self.narrowings.iter()).find(|each| Rc::ptr_eq(&each.before, filter));
        narrowing.map_or(filter, |narrowing| &narrowing.after)
    }

    /// As a relation of the level above, which has it at `range_index`.
    pub fn at(self, range_index: usize) -> Relation {
        let mut tables: Vec<(Rc<Filter>, Vec<Renaming>)> = Vec::new();
        for (outer, origin) in (1..).zip(&self.origins) {
            let Some(column) = origin.column() else {
                continue;
            };
            let Some(filter) = self.input.filter_with(column) else {
                continue;
            };
            let renaming = Renaming {
                outer,
                inner: column.number,
            };
            match tables
                .iter_mut()
                .find(|(known, _)| Rc::ptr_eq(known, filter))
            {
                Some((_, renamings)) => renamings.push(renaming),
                None => tables.push((filter.clone(), vec![renaming])),
            }
        }
        let rows = self.rows;
        let result = Rc::new(Finished {
            nesting: self.input.nesting() + 1,
            output: self,
            key_rows: Memo::default(),
        });
        let filter = |(inner, renamings): (Rc<Filter>, Vec<Renaming>)| {
            let inner = result.output.narrowed(&inner);
            let filter =
                renamed::filter(inner, range_index, renamings, Shown::Values, result.clone());
            Rc::new(filter.with_rows(rows.value))
        };
        Relation::Derived(Rc::new(Derived {
            rows,
            filters: tables.into_iter().map(filter).collect(),
        }))
    }

    fn rows_by_class(&self, column: Column, key: &Key) -> Option<KeyRows> {
        let mut input = keys::rows_by_class(&self.input, key)?;
        let narrowed = self.narrowed(&key.filter);
        if !Rc::ptr_eq(narrowed, &key.filter) {
            let [after, before] =
                [narrowed, &key.filter].map(|filter| key.spread(&filter.region, &[]));
            let share = after.combined(&before, |after, before| share_of(before, after));
            input = input.thinned(&share);
        }
        let grouped = (self.groups.as_ref().or(self.partitions.as_ref()))
            .filter(|grouped| grouped.columns.contains(&column));
        let shape = grouped.map_or_else(|| input.rows.clone(), |grouped| grouped.by_class(&input));
        let rows = shape.with_total(self.rows.whole())?;
        if grouped.is_some() {
            return Some(input.with_rows(rows));
        }
        Some(
            input
                .thinned(&rows.combined(&input.rows, |rows, all| share_of(all, rows)))
                .with_rows(rows),
        )
    }
}

/// `part` over `whole`, from 0 to 1.
fn share_of(whole: f64, part: f64) -> f64 {
    (part / whole.max(f64::MIN_POSITIVE)).min(1.0)
}

struct Finished {
    output: Output,
    nesting: usize,
    key_rows: Memo<(ColumnNumber, i64), Option<Rc<KeyRows>>>,
}

impl Derivation for Finished {
    fn key_rows(&self, number: ColumnNumber, generation: i64) -> Option<Rc<KeyRows>> {
        self.key_rows.get((number, generation), || {
            let column = self.output.origin(number).column()?;
            let mut keys = keys::keys_on(&self.output.input, column);
            let key = keys.find(|key| key.generation == generation)?;
            self.output.rows_by_class(column, &key).map(Rc::new)
        })
    }

    fn distinct(&self, numbers: &[ColumnNumber]) -> Option<f64> {
        let Output { input, groups, .. } = &self.output;
        let rows = self.output.rows.whole();
        let columns = numbers
            .iter()
            .map(|&number| self.output.origin(number).column());
        let mut columns: Vec<Column> = columns.collect::<Option<_>>()?;
        columns.sort_by_key(|column| column.table);
        let mut distinct = 1.0;
        for of_table in columns.chunk_by(|a, b| a.table == b.table) {
            distinct *= distinct_in(input, of_table)?;
        }
        // Grouping keeps every value of a grouped column. Any other loss of rows is taken as random.
        let is_grouped_by =
            |groups: &&Grouped| columns.iter().all(|each| groups.columns.contains(each));
        let before = match groups.as_ref().filter(is_grouped_by) {
            Some(groups) => groups.all_groups(),
            None => input.rows().whole(),
        };
        let distinct = distinct.min(before);
        Some(surviving_values(distinct, before, share_of(before, rows)).clamp(1.0, rows))
    }

    fn nesting(&self) -> usize {
        self.nesting
    }

    fn is_grouped(&self) -> bool {
        let is_ranked = (self.output.partitions.as_ref()).is_some_and(Grouped::is_bounded);
        self.output.groups.is_some() || is_ranked
    }

    fn is_extreme(&self, number: ColumnNumber) -> bool {
        matches!(self.output.origin(number), Origin::Extreme(_))
    }
}

/// `columns` are of one table or subquery.
fn distinct_in(relation: &Relation, columns: &[Column]) -> Option<f64> {
    let filter = relation.filter_with(columns[0])?;
    let numbers = columns.iter().map(|column| column.number);
    if let Some(derivation) = &filter.derivation {
        return derivation.distinct(&Vec::from_iter(numbers));
    }
    let modelled = numbers.map(|number| filter.scan.table.column(number));
    let Some(modelled) = modelled.collect() else {
        let is_only_one = columns.len() == 1;
        return (columns.iter()).find_map(|&key| keys::distinct_keys(relation, key, !is_only_one));
    };
    relation.distinct(&GroupKey {
        table: columns[0].table,
        columns: modelled,
        ..GroupKey::default()
    })
}
