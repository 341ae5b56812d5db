//! Describes what a query groups by, one table at a time.

use code_estimate::{Column, GroupKey, Relation, Segment};
use pgrx::pg_sys as oids;

use super::table::ModelledTable;
use crate::clauses::Columns;
use crate::pg::Attno;
use crate::pg::expr::Expr;
use crate::pg::planner::Rel;
use crate::planner::level::Level;

/// The part of some grouped expressions that reads one table.
pub struct TableGroups<'a> {
    pub key: GroupKey<'a>,
    /// The model's columns that core will read statistics for.
    pub counted_columns: Vec<usize>,
    /// How many of the expressions are booleans, which core counts as two values without asking.
    pub booleans: i32,
}

/// `None` if the expressions read a column of the table that its model lacks, or none that core
/// counts.
///
/// They name the columns of `table`. The rows are those of `scanned`, which is it or its partition.
pub fn of_table<'a>(
    level: &'a Level,
    table: &'a ModelledTable,
    scanned: &'a ModelledTable,
    expressions: &[Expr<'a>],
) -> Option<TableGroups<'a>> {
    let named = Columns {
        segment: scanned.columns().segment,
        ..table.columns()
    };
    let key = GroupKey {
        table: table.scan.range_index,
        ..GroupKey::default()
    };
    let mut groups = TableGroups {
        key,
        counted_columns: Vec::new(),
        booleans: 0,
    };
    for &expr in expressions {
        let (is_column, is_boolean) = (named.leaf(expr).is_some(), expr.type_id() == oids::BOOLOID);
        let mut leaves = Vec::new();
        named.leaves(expr, &mut leaves);
        if leaves.is_empty() || (is_boolean && !is_column) {
            continue;
        }
        let columns: Vec<usize> = leaves.into_iter().collect::<Option<_>>()?;
        match named.operand(expr).ok().filter(|_| !is_column) {
            Some(_) => {
                let compute = move |segment: &Segment, rows: &[u16]| {
                    let segment = scanned.segment(segment.number);
                    let operand = Columns { segment, ..named }.operand(expr).ok()?;
                    level
                        .comparisons
                        .outputs(&operand, segment.model().sample(), rows)
                        .ok()
                };
                groups.key.functions.push(Box::new(compute));
            }
            // As core does, we take any other function to keep its inputs apart.
            None => groups.key.other_columns.extend(&columns),
        }
        if is_boolean {
            groups.booleans += 1;
        } else {
            groups.counted_columns.extend(&columns);
        }
        groups.key.columns.extend(columns);
    }
    (!groups.counted_columns.is_empty()).then_some(groups)
}

/// A table's column that core counts, with its distinct values by itself.
pub struct CountedColumn {
    pub number: Attno,
    pub distinct: f64,
}

impl TableGroups<'_> {
    /// As `scanned` numbers them, which is the table or one of its partitions. Those with most
    /// values come first.
    pub fn counted_columns(&self, scanned: &ModelledTable) -> Vec<CountedColumn> {
        let mut counted = Vec::new();
        for &column in &self.counted_columns {
            let distinct = scanned.scan.main().dictionary(column).distinct();
            counted.extend(
                scanned
                    .binding()
                    .numbers(column)
                    .map(|number| CountedColumn { number, distinct }),
            );
        }
        counted.sort_by(|a, b| {
            b.distinct
                .total_cmp(&a.distinct)
                .then(a.number.cmp(&b.number))
        });
        // Several of the model's columns may read one of the table's.
        let mut met = Vec::new();
        counted.retain(|column| {
            let is_new = !met.contains(&column.number);
            met.push(column.number);
            is_new
        });
        counted
    }
}

/// Where another grouped column is that the query equates with a given one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EqualColumn {
    InLargerTable,
    None,
    InSmallerTable,
}

pub fn equal_column(rel: Rel, number: Attno, expressions: &[Expr]) -> EqualColumn {
    let column = Column {
        table: rel.range_index(),
        number,
    };
    let grouped = expressions
        .iter()
        .flat_map(|expr| expr.columns())
        .filter_map(Expr::as_column);
    let of_others: Vec<Column> = grouped
        .filter(|other| other.table != column.table)
        .collect();
    if of_others.is_empty() {
        return EqualColumn::None;
    }
    let size = |rel: Rel| (rel.tuples(), rel.range_index());
    let equalities = rel
        .root
        .equalities()
        .filter(|equality| equality.columns.contains(&column));
    let partners = equalities
        .flat_map(|equality| equality.columns)
        .filter(|other| of_others.contains(other));
    partners
        .filter_map(|other| rel.root.rel(other.table))
        .map(|other| {
            if size(other) > size(rel) {
                EqualColumn::InLargerTable
            } else {
                EqualColumn::InSmallerTable
            }
        })
        .min()
        .unwrap_or(EqualColumn::None)
}

/// `input`, grouped by `expressions`. `None` unless the models know all the tables that those read.
pub fn grouped(level: &Level, input: &Relation, expressions: &[Expr]) -> Option<Relation> {
    let columns = expressions.iter().flat_map(|expr| expr.columns());
    let tables: code_estimate::IndexSet = columns
        .map(|column| Some(column.as_column()?.table))
        .collect::<Option<_>>()?;
    let tables: Vec<_> = tables
        .iter()
        .map(|table| level.table(table))
        .collect::<Option<_>>()?;
    let keys: Vec<_> = tables
        .iter()
        .map(|table| Some(of_table(level, table, table, expressions)?.key))
        .collect::<Option<_>>()?;
    input.group(&keys)
}
