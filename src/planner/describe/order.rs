//! The order in which a path meets a table's rows, in terms of its model's columns.

use code_estimate::{Order, OrderKey};

use super::table::ModelledTable;
use crate::clauses::Operand;
use crate::drift;
use crate::pg::attribute::Attribute;
use crate::pg::expr::Form;
use crate::pg::planner::{IndexPath, Path, PathKind, Rel};

/// `None` for a kind of path whose walk cannot be told.
pub fn of_path(table: &ModelledTable, rel: Rel, path: Path) -> Option<Order> {
    match path.kind() {
        PathKind::Sequential | PathKind::Bitmap(Some(_)) => Some(of_pages(table, false)),
        PathKind::Index(index) => Some(of_index(table, index)),
        PathKind::Append => Some(wanted(table, rel)),
        PathKind::Bitmap(None) | PathKind::Join { .. } | PathKind::Other => None,
    }
}

/// The first key of the order that the query wants, or else that of the pages.
fn wanted(table: &ModelledTable, rel: Rel) -> Order {
    let (top, binding) = (rel.top(), table.binding());
    let Some(sorted) = rel.root.first_sort_column(top.range_index()) else {
        return of_pages(table, false);
    };
    let key = || {
        let attribute =
            Attribute::find(top.relation()?, sorted.number)?.counterpart(binding.relation)?;
        let (column, _) = binding.column(attribute.number)?;
        table.columns().permitted(column).ok()?;
        Some(OrderKey {
            column,
            is_descending: sorted.is_descending,
            has_nulls_first: sorted.has_nulls_first,
        })
    };
    key().into_iter().collect()
}

/// Of the rows on disk.
fn of_pages(table: &ModelledTable, is_backward: bool) -> Order {
    let order = drift::page_order(table.binding())
        .filter(|order| table.columns().permitted(order.column).is_ok());
    let key = order.map(|order| OrderKey {
        column: order.column,
        is_descending: order.is_descending != is_backward,
        has_nulls_first: false,
    });
    key.into_iter().collect()
}

fn of_index(table: &ModelledTable, path: IndexPath) -> Order {
    let (clauses, keys) = (path.clauses(), path.keys());
    let is_fixed = |position: usize| {
        let mut on_column = clauses
            .iter()
            .filter(|tested| tested.position == position)
            .map(|tested| tested.clause);
        on_column.any(|clause| {
            matches!(clause.expr.form(), Form::Operator(_)) && clause.equality().is_some()
        })
    };
    let mut order = Order::new();
    for (_, key) in keys
        .iter()
        .enumerate()
        .filter(|(position, _)| !is_fixed(*position))
    {
        let sorts_as_model = |operand: &Operand| {
            operand.leaf == key.expr.unlabelled()
                && operand.is_stored()
                && operand.column_type.btree.family == key.family
                && operand.column_type.collation == key.collation
        };
        let Some(operand) = table
            .columns()
            .operand(key.expr)
            .ok()
            .filter(sorts_as_model)
        else {
            return order;
        };
        order.push(OrderKey {
            column: operand.index,
            is_descending: key.is_descending,
            has_nulls_first: key.has_nulls_first,
        });
    }
    // A btree keeps equal keys in the order of their pages.
    if !keys.is_empty() {
        order.extend(of_pages(table, path.is_backward()));
    }
    order
}
