//! The order in which a scan meets its rows, in terms of the model's columns.

use smallvec::SmallVec;

use super::estimator::ScanEstimator;
use crate::clauses::Operand;
use crate::drift;
use crate::drift::PageOrder;
use crate::pg::attribute::Attribute;
use crate::pg::expr::Form;
use crate::pg::planner::{IndexPath, Rel};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OrderKey {
    pub column: usize,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// Empty if the model knows nothing of it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Order {
    pub keys: SmallVec<[OrderKey; 3]>,
}

impl OrderKey {
    /// When the scan meets one of so many codes or bins, of which the first is NULL's.
    pub fn place(self, code: usize, count: usize) -> usize {
        match code {
            0 if self.has_nulls_first => 0,
            0 => count,
            _ if self.is_descending => count - code,
            _ => code,
        }
    }

    /// So many bins, as the scan meets them.
    pub fn bins(self, count: usize) -> impl Iterator<Item = usize> {
        let values = (1..count).map(move |step| {
            if self.is_descending {
                count - step
            } else {
                step
            }
        });
        (self.has_nulls_first.then_some(0).into_iter())
            .chain(values)
            .chain((!self.has_nulls_first).then_some(0))
    }
}

impl Order {
    /// Of the rows on disk.
    pub fn of_pages(estimator: &ScanEstimator, is_backward: bool) -> Self {
        let order = drift::page_order(&estimator.binding)
            .filter(|order| estimator.columns().permitted(order.column).is_ok());
        let key = |PageOrder {
                       column,
                       is_descending,
                   }| OrderKey {
            column,
            is_descending: is_descending != is_backward,
            has_nulls_first: false,
        };
        Self {
            keys: order.map(key).into_iter().collect(),
        }
    }

    /// The first key of the order that the query wants, or else that of the pages.
    pub fn wanted(estimator: &ScanEstimator, rel: Rel) -> Self {
        let top = rel.top();
        let Some((number, is_descending, has_nulls_first)) =
            rel.root.first_sort_column(top.range_index())
        else {
            return Self::of_pages(estimator, false);
        };
        let binding = &estimator.binding;
        let attribute = top
            .relation()
            .and_then(|table| Attribute::find(table, number)?.counterpart(binding.relation));
        let column = attribute
            .and_then(|own| binding.column(own.number))
            .filter(|(column, _)| estimator.columns().permitted(*column).is_ok());
        Self {
            keys: column
                .map(|(column, _)| OrderKey {
                    column,
                    is_descending,
                    has_nulls_first,
                })
                .into_iter()
                .collect(),
        }
    }

    /// A btree keeps equal keys in the order of their pages.
    pub fn of_index(estimator: &ScanEstimator, path: IndexPath) -> Self {
        let (columns, clauses, keys) = (estimator.columns(), path.clauses(), path.keys());
        let is_fixed = |position: usize| {
            clauses.iter().any(|(own, clause)| {
                *own == position
                    && matches!(clause.expr.form(), Form::Operator(_))
                    && clause.equality().is_some()
            })
        };
        let mut order = Self::default();
        for (_, key) in keys
            .iter()
            .enumerate()
            .filter(|(position, _)| !is_fixed(*position))
        {
            let follows_dictionary = |operand: &Operand| {
                operand.leaf == key.expr.unlabelled()
                    && operand.is_stored()
                    && (
                        operand.column_type.btree.family,
                        operand.column_type.collation,
                    ) == (key.family, key.collation)
            };
            let Some(operand) = columns.operand(key.expr).ok().filter(follows_dictionary) else {
                return order;
            };
            order.keys.push(OrderKey {
                column: operand.index,
                is_descending: key.is_descending,
                has_nulls_first: key.has_nulls_first,
            });
        }
        if !keys.is_empty() {
            order
                .keys
                .extend(Self::of_pages(estimator, path.is_backward()).keys);
        }
        order
    }
}
