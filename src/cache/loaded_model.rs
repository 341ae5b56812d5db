//! A model, opened and matched with its relation's present columns.

use std::cell::OnceCell;
use std::time::Duration;

use code_estimate::Memo;
use code_model::{FormatError, Model, Region, ValueSet};
use self_cell::self_cell;

use crate::catalog::shared_file::{Companion, SharedModel};
use crate::catalog::{Entry, Record};
use crate::columns::{Derivation, Derived, Input, ModelColumn, ModelledAttribute, StoredColumn};
use crate::pg::attribute::Attribute;
use crate::pg::expr::Expr;
use crate::pg::memory::Scratch;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::predicate::Purpose;
use crate::pg::relation::{Lock, Relation};
use crate::pg::subtransaction::Failure;
use crate::pg::sys_scan::Version;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{datum, interrupts, predicate, relation, subtransaction, text, transaction, types};

const MAX_PARSE_TIME: Duration = Duration::from_millis(100);

enum Bytes {
    Shared(SharedModel),
    Private(Vec<u8>),
}

impl Bytes {
    fn private(bytes: &[u8]) -> Result<Self, String> {
        let mut copy = Vec::new();
        copy.try_reserve_exact(bytes.len())
            .map_err(|_| "out of memory")?;
        copy.extend_from_slice(bytes);
        Ok(Self::Private(copy))
    }

    fn get(&self) -> &[u8] {
        match self {
            Self::Shared(bytes) => bytes,
            Self::Private(bytes) => bytes,
        }
    }
}

self_cell! {
    struct Opened {
        owner: Bytes,
        #[covariant]
        dependent: Model,
    }
}

pub struct LoadedModel {
    pub record: Record,
    /// In the model's order.
    pub columns: Vec<ModelColumn>,
    /// The distinct combinations of sets of columns, in all rows.
    pub distinct_counts: Memo<Vec<usize>, f64>,
    /// Some column is a part of a `tsvector` or a range.
    pub has_parts: bool,
    opened: Opened,
    version: Version,
    most_rows: Vec<OnceCell<f64>>,
    /// For each column that is an expression, its tree once that was needed.
    expressions: Vec<OnceCell<Option<OwnedExpr>>>,
}

impl LoadedModel {
    /// The error says what is wrong with the model.
    pub(super) fn open(mut entry: Entry) -> Result<Self, String> {
        let record = entry.record.take().ok_or("its definition cannot be read")?;
        let resolve = |column: &StoredColumn| column.resolve(record.relation);
        let columns: Vec<_> = record.columns.iter().map(resolve).collect();

        let reopen = |bytes| Opened::try_new(bytes, |bytes| Model::reopen(bytes.get()));
        let shared = entry.shared.take();
        let opened = match shared.and_then(|bytes| reopen(Bytes::Shared(bytes)).ok()) {
            Some(opened) => opened,
            None => entry.with_model(|bytes| {
                check(bytes, &columns)?;
                // What may yet be rolled back, or is this backend's alone, is not shared.
                let is_private = transaction::is_current(entry.version.xmin)
                    || relation::is_temporary(record.relation);
                let shared = (!is_private)
                    .then(|| SharedModel::publish(record.relation, entry.version, bytes));
                match shared.flatten().map(|file| reopen(Bytes::Shared(file))) {
                    Some(Ok(opened)) => Ok(opened),
                    // The model has just been checked, so a failure was the file's.
                    _ => reopen(Bytes::private(bytes)?).map_err(|error| error.to_string()),
                }
            })?,
        };
        Ok(Self {
            expressions: columns.iter().map(|_| OnceCell::new()).collect(),
            version: entry.version,
            most_rows: vec![OnceCell::new(); columns.len()],
            distinct_counts: Memo::default(),
            has_parts: (record.columns.iter())
                .any(|column| matches!(column.derivation(), Some(Derivation::Part { .. }))),
            record,
            columns,
            opened,
        })
    }

    /// False once its file may not be read any more. It must then be opened again.
    pub(super) fn is_intact(&self) -> bool {
        match self.opened.borrow_owner() {
            Bytes::Shared(file) => file.is_intact(),
            Bytes::Private(_) => true,
        }
    }

    pub fn model(&self) -> &Model<'_> {
        self.opened.borrow_dependent()
    }

    pub fn size_bytes(&self) -> usize {
        self.opened.borrow_owner().get().len()
    }

    /// The attributes whose values can be used, each after its position in the model.
    pub fn attributes(&self) -> impl Iterator<Item = (usize, &ModelledAttribute)> {
        let columns = self.columns.iter().enumerate();
        columns.filter_map(|(index, column)| Some((index, column.attribute()?)))
    }

    pub fn partition_column(&self) -> Option<usize> {
        self.columns.iter().rposition(ModelColumn::is_partition)
    }

    /// The model's rows that some of its members hold.
    pub fn rows_of(&self, members: impl IntoIterator<Item = usize>) -> Region {
        let Some(column) = self.partition_column() else {
            return Region::everything();
        };
        let dictionary = &self.model().columns()[column];
        let range = |member: usize| {
            dictionary
                .locate(|stored| datum::integer(stored).cmp(&(member as i64)))
                .range(0.5)
        };
        Region::column(column, ValueSet::of_ranges(members.into_iter().map(range)))
    }

    /// In the whole table. Within an interval, it is the mean.
    pub fn most_rows_of_a_value(&self, column: usize) -> f64 {
        *self.most_rows[column].get_or_init(|| {
            let dictionary = &self.model().columns()[column];
            let rows = |code| {
                dictionary.rows_in(code..code + 1) as f64 / dictionary.distinct_in(code).max(1.0)
            };
            (1..dictionary.codes()).map(rows).fold(0.0, f64::max) * self.model().scale()
        })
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
        matches!(self.opened.borrow_owner(), Bytes::Shared(_))
            .then(|| Companion::new(self.record.relation, self.version, suffix))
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

fn check(bytes: &[u8], columns: &[ModelColumn]) -> Result<(), String> {
    let model = Model::open(bytes).map_err(|error| error.to_string())?;
    let dictionaries = model.columns();
    if dictionaries.len() != columns.len() {
        return Err(FormatError::Invalid("number of columns").to_string());
    }
    for (column, dictionary) in columns.iter().zip(dictionaries) {
        let Some((column_type, attribute)) = column.column_type().zip(column.inputs().first())
        else {
            continue;
        };
        interrupts::check();
        if !dictionary.values().all(|value| column_type.admits(value)) {
            return Err(FormatError::Invalid("value").to_string());
        }
        if !column_type.has_compiled_order {
            continue;
        }
        // A collation can keep its name and change its order, with the system's libraries.
        let is_sorted = Scratch::new().run(|| {
            let mut order = column_type.comparator();
            dictionary
                .values()
                .is_sorted_by(|a, b| order.compare(a, b).is_lt())
        });
        if !is_sorted {
            return Err(format!(
                "column \"{}\" sorts differently now",
                attribute.name()
            ));
        }
    }
    Ok(())
}
