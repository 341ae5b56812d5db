//! A sample of a relation's rows, read as the current user, and predicates written from it.

use std::convert::Infallible;

use code_model::{Kind, MAX_VALUE_BYTES};

use crate::columns::ColumnType;
use crate::pg::allocator::Reserve;
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::types::{self, Strategy};
use crate::pg::{datum, inheritance, interrupts, scan, text};

/// A larger table is sampled by pages first.
const MAX_PAGES: f64 = 10_000.0;
/// The values that a sample may hold, and their bytes.
const MAX_VALUES: usize = 3_000_000;
const MAX_BYTES: usize = 64 << 20;
/// The rank of NULL, and of a value too long to keep.
pub const NULL: u32 = u32::MAX;
pub const UNKNOWN: u32 = u32::MAX - 1;

pub struct Sample {
    pub rows: usize,
    pub columns: Vec<SampledColumn>,
    /// Covers the work on the sample too.
    _reserve: Reserve,
}

pub struct SampledColumn {
    pub name: String,
    column_type: ColumnType,
    /// In order.
    distinct: Vec<Vec<u8>>,
    /// For each row, its value's place in `distinct`.
    pub ranks: Vec<u32>,
}

enum Cell {
    Null,
    TooLong,
    Value(Box<[u8]>),
}

impl Sample {
    /// At most `wanted` rows of those of `attributes` that have an order. The same table gives the
    /// same sample.
    pub fn take(relation: &Relation, attributes: Vec<Attribute>, wanted: usize) -> Self {
        let _reserve = Reserve::new(MAX_BYTES).unwrap_or_else(|| interrupts::out_of_memory());
        let typed = attributes
            .into_iter()
            .filter_map(|a| Some((ColumnType::of(&a).ok()?, a)));
        let (types, attributes): (Vec<_>, Vec<_>) = typed.unzip();
        let wanted = wanted.min(MAX_VALUES / attributes.len().max(1));
        let longest = (MAX_BYTES / (wanted * attributes.len()).max(1)).clamp(64, MAX_VALUE_BYTES);

        let mut random = fastrand::Rng::with_seed(0);
        let (mut rows, mut seen) = (Vec::<Vec<Cell>>::new(), 0);
        let Ok(()) = scan::query(&from_clause(relation), &attributes, |tuple| {
            seen += 1;
            let place = if rows.len() < wanted {
                rows.len()
            } else {
                random.usize(..seen)
            };
            if place < wanted {
                let cell = |(index, column): (usize, &ColumnType)| match tuple
                    .bytes(index)
                    .and_then(|b| column.to_stored(b))
                {
                    None => Cell::Null,
                    Some(bytes) if bytes.len() > longest => Cell::TooLong,
                    Some(bytes) => Cell::Value(bytes.into()),
                };
                rows.resize_with(rows.len().max(place + 1), Vec::new);
                rows[place] = types.iter().enumerate().map(cell).collect();
            }
            Ok::<_, Infallible>(())
        });
        let column = |(index, (column_type, attribute)): (usize, (ColumnType, Attribute))| {
            SampledColumn::new(
                attribute.name(),
                column_type,
                rows.iter().map(|row| &row[index]),
            )
        };
        Self {
            _reserve,
            rows: rows.len(),
            columns: types
                .into_iter()
                .zip(attributes)
                .enumerate()
                .map(column)
                .collect(),
        }
    }
}

fn from_clause(relation: &Relation) -> String {
    let name = relation.qualified_name();
    let tables = inheritance::with_descendants(relation.oid()).into_iter();
    let stored_pages = |table: Relation| match table.kind() {
        relation::Kind::Stored | relation::Kind::Partitioned => Some(f64::from(table.size().pages)),
        _ => None,
    };
    match tables
        .filter_map(|oid| Relation::open(oid, Lock::Read))
        .map(stored_pages)
        .sum::<Option<f64>>()
    {
        Some(pages) if pages > MAX_PAGES => {
            format!(
                "{name} TABLESAMPLE pg_catalog.system ({}) REPEATABLE (0)",
                100.0 * MAX_PAGES / pages
            )
        }
        _ => name,
    }
}

impl SampledColumn {
    fn new<'a>(
        name: String,
        column_type: ColumnType,
        cells: impl Iterator<Item = &'a Cell>,
    ) -> Self {
        let (mut ranks, mut values) = (Vec::new(), Vec::new());
        for (row, cell) in cells.enumerate() {
            ranks.push(if matches!(cell, Cell::Null) {
                NULL
            } else {
                UNKNOWN
            });
            if let Cell::Value(bytes) = cell {
                values.push((&bytes[..], row));
            }
        }
        interrupts::check();
        let (mut comparator, scratch) = (column_type.comparator(), Scratch::new());
        let mut order = |a: &[u8], b: &[u8]| scratch.run(|| comparator.compare(a, b));
        values.sort_by(|a, b| order(a.0, b.0));
        let mut distinct: Vec<Vec<u8>> = Vec::new();
        for (value, row) in values {
            if distinct
                .last()
                .is_none_or(|last| order(last, value).is_ne())
            {
                distinct.push(value.to_vec());
            }
            ranks[row] = distinct.len() as u32 - 1;
        }
        Self {
            name,
            column_type,
            distinct,
            ranks,
        }
    }

    pub fn distinct(&self) -> usize {
        self.distinct.len()
    }

    /// Whether people would ask for ranges of it.
    pub fn has_ranges(&self) -> bool {
        self.column_type.kind() == Kind::Continuous && self.distinct() > 32
    }

    /// `column operator value` as SQL, or `IS NULL`.
    pub fn clause(&self, strategy: Strategy, rank: u32) -> String {
        let name = text::quote_identifier(&self.name);
        let Some(value) = self.distinct.get(rank as usize) else {
            return format!("{name} IS {}NULL", if rank == NULL { "" } else { "NOT " });
        };
        let column = &self.column_type;
        let literal = text::quote_literal(&datum::to_text(
            column.to_datum_bytes(value),
            column.type_id,
        ));
        let (type_name, operator) = (
            types::type_name(column.type_id),
            column.btree.operator_sql(strategy),
        );
        // The column's cast does nothing, but lets a domain over an enum be compared.
        format!("{name}::{type_name} {operator} {literal}::{type_name}")
    }
}
