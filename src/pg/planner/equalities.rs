//! Which columns a query level makes equal.

use std::ffi::c_int;
use std::ptr::null_mut;

use code_estimate::{Column, Equality};
use pgrx::pg_sys;
use pgrx::pg_sys::{AttrNumber as Attno, Oid};
use smallvec::SmallVec;

use super::clause::Clause;
use super::rel::Rel;
use super::root::Root;
use crate::pg::expr::{Expr, Form};
use crate::pg::{list, types};

impl Expr<'_> {
    /// The same as [`Expr::column`], in the estimates' terms.
    pub fn as_column(self) -> Option<Column> {
        self.column()
            .map(|(table, number)| Column { table, number })
    }

    /// `None` unless it is a column as it stands, with no cast at all.
    pub fn as_uncast_column(self) -> Option<Column> {
        (self.as_column()).filter(|_| matches!(self.form(), Form::Column { .. }))
    }
}

/// The sides of `operand = value`, where only the operand reads a column.
pub struct EqualityWithValue<'h> {
    pub operand: Expr<'h>,
    pub value: Expr<'h>,
}

impl<'h> Root<'h> {
    /// The planner's equivalence classes.
    pub fn equalities(self) -> impl Iterator<Item = Equality> {
        // SAFETY: the lists hold the planner's classes and their members.
        unsafe {
            list::pointers::<pg_sys::EquivalenceClass>((*self.raw()).eq_classes).map(|class| {
                let members = list::pointers::<pg_sys::EquivalenceMember>((*class).ec_members)
                    .filter(|&member| !(*member).em_is_child);
                Equality {
                    columns: members
                        .filter_map(|member| Expr::new((*member).em_expr).as_column())
                        .collect(),
                    has_constant: (*class).ec_has_const,
                }
            })
        }
    }

    /// The parts of `WHERE` that are joined by `AND`.
    fn conditions(self) -> impl Iterator<Item = Expr<'h>> {
        // SAFETY: both pointers are null or the query's, and the tag says that it is a list. Core has
        // made one by the time it opens a table, but a query that was made up may have none.
        unsafe {
            let from = self.query().jointree.as_ref();
            let all = from
                .map(|from| from.quals)
                .filter(|&all| pgrx::is_a(all, pg_sys::NodeTag::T_List))
                .map_or(null_mut(), |all| all.cast());
            list::pointers::<pg_sys::Node>(all).map(|node| Expr::new(node))
        }
    }

    /// The one plain table that it reads, if so.
    pub fn only_table(self) -> Option<Rel<'h>> {
        let mut rels = self.rels();
        rels.next()
            .filter(|rel| rels.next().is_none() && !rel.is_parent())
    }

    /// Whether every table is found by a unique key, from constants or from tables that are.
    pub fn is_lookup_by_keys(self) -> bool {
        let mut open: SmallVec<[Rel; 4]> = self.rels().filter(|rel| rel.is_base()).collect();
        if !open.iter().all(|rel| rel.unique_keys().next().is_some()) {
            return false;
        }
        let equalities: SmallVec<[Equality; 4]> = self.equalities().collect();
        loop {
            let is_of_found_table =
                |column: &Column| open.iter().all(|rel| rel.range_index() != column.table);
            let is_known = |column: Column| {
                let mut with_column = equalities
                    .iter()
                    .filter(|equal| equal.columns.contains(&column));
                with_column
                    .any(|equal| equal.has_constant || equal.columns.iter().any(is_of_found_table))
            };
            let can_be_found = |rel: &Rel| {
                let table = rel.range_index();
                rel.unique_keys().any(|key| {
                    key.iter().all(|&number| {
                        is_known(Column {
                            table,
                            number: number as Attno,
                        })
                    })
                })
            };
            let Some(found) = open.iter().position(can_be_found) else {
                return open.is_empty();
            };
            open.swap_remove(found);
        }
    }
}

impl Rel<'_> {
    /// Whether it is its level's only table, and `WHERE` has `column = value` for all of a unique key.
    /// This is the part of [`Root::is_lookup_by_keys`] that can be told as soon as a table is opened.
    pub fn is_plain_lookup(self) -> bool {
        // SAFETY: it is NIL or a list.
        let entries = unsafe { list::pointers::<pg_sys::Node>(self.root.query().rtable) };
        // Under row security, core does not trust every operator with a key.
        if entries.len() > 1 || self.is_parent() || !self.entry().securityQuals.is_null() {
            return false;
        }
        self.whole_indexes().any(|index| {
            let is_given = |position| {
                let mut conditions = self.root.conditions();
                conditions.any(|condition| index.is_fixed_by(position, condition))
            };
            index.info.unique && (0..index.keys.len()).all(is_given)
        })
    }

    /// The equalities of outer joins, which are in no equivalence class.
    pub fn outer_equalities(self) -> impl Iterator<Item = [Column; 2]> {
        // SAFETY: the list holds the planner's clauses.
        unsafe {
            list::pointers(self.info().joininfo).filter_map(|info| Clause::new(info).equated())
        }
    }

    /// The first columns of whole indexes that the query gives one value.
    pub fn fixed_index_columns(&self) -> impl Iterator<Item = Attno> {
        let first_columns = self.whole_indexes().map(|index| index.keys[0] as Attno);
        first_columns.filter(|&number| self.is_fixed(number))
    }

    fn is_fixed(self, number: Attno) -> bool {
        let column = Column {
            table: self.range_index(),
            number,
        };
        (self.root.equalities()).any(|equal| equal.has_constant && equal.columns.contains(&column))
    }

    /// An index that has some columns with one value each and then `sorted`, where the query tests no
    /// others. The rows that it wants may then lie side by side in it.
    pub fn index_for_order(self, sorted: Attno) -> Option<Oid> {
        let suits = |keys: &[c_int]| {
            let Some(position) = keys.iter().position(|&key| key == c_int::from(sorted)) else {
                return false;
            };
            let mut is_other_column = |expr: Expr| {
                expr.column()
                    .is_some_and(|(_, number)| !keys[..=position].contains(&number.into()))
            };
            keys[..position]
                .iter()
                .all(|&key| self.is_fixed(key as Attno))
                && !self
                    .clauses()
                    .iter()
                    .any(|clause| clause.expr.any(&mut is_other_column))
        };
        let mut indexes = self.whole_indexes();
        let found = indexes.find(|index| !index.info.sortopfamily.is_null() && suits(index.keys));
        found.map(|index| index.info.indexoid)
    }

    fn unique_keys(&self) -> impl Iterator<Item = &[c_int]> {
        let unique = self.whole_indexes().filter(|index| index.info.unique);
        unique.map(|index| index.keys)
    }

    fn whole_indexes(&self) -> impl Iterator<Item = WholeIndex<'_>> {
        // SAFETY: an index has a number for each key column, and outlives this handle.
        unsafe {
            list::pointers::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .map(|info| &*info)
                .filter(|info| info.indpred.is_null())
                .map(|info| WholeIndex {
                    info,
                    keys: std::slice::from_raw_parts(info.indexkeys, info.nkeycolumns as usize),
                })
        }
    }
}

/// An index that covers all of its table's rows.
struct WholeIndex<'a> {
    info: &'a pg_sys::IndexOptInfo,
    /// The table's numbers for its key columns, or 0 for an expression. There is at least one.
    keys: &'a [c_int],
}

impl WholeIndex<'_> {
    /// Whether `condition`, which reads no other table, equates that key column with a constant or a
    /// parameter.
    fn is_fixed_by(&self, position: usize, condition: Expr) -> bool {
        let Form::Operator(operation) = condition.form() else {
            return false;
        };
        let (column, value) = match operation.left.column() {
            Some(column) => (Some(column), operation.right.unlabelled()),
            None => (operation.right.column(), operation.left.unlabelled()),
        };
        let is_key = column.is_some_and(|(_, number)| self.keys[position] == c_int::from(number));
        let is_value = value.parameter().is_some() || matches!(value.form(), Form::Constant);
        if !is_key || !is_value || self.info.sortopfamily.is_null() {
            return false;
        }
        // SAFETY: an ordered index has a family for each key column.
        let family = unsafe { *self.info.sortopfamily.add(position) };
        types::interpret(family, operation.operator)
            .is_some_and(|(strategy, _)| strategy == types::Strategy::Equal)
    }
}

impl<'h> Clause<'h> {
    /// The two columns, if it is an equality between two that could join.
    pub fn equated(self) -> Option<[Column; 2]> {
        // SAFETY: the pointer is null or the planner's.
        let info = unsafe { self.info.as_ref() }?;
        match self.expr.form() {
            Form::Operator(operation)
                if info.can_join
                    && (!info.mergeopfamilies.is_null()
                        || info.hashjoinoperator != Oid::INVALID) =>
            {
                Some([operation.left.as_column()?, operation.right.as_column()?])
            }
            _ => None,
        }
    }

    /// For `a = b` and `a = ANY (b)`.
    pub fn equality(self) -> Option<EqualityWithValue<'h>> {
        let (Form::Operator(operation)
        | Form::Quantified {
            any: true,
            operation,
        }) = self.expr.form()
        else {
            return None;
        };
        if types::restriction_estimator(operation.operator) != pg_sys::F_EQSEL {
            return None;
        }
        let (operand, value) = match [operation.left, operation.right].map(Expr::has_columns) {
            [true, false] => (operation.left, operation.right),
            [false, true] if matches!(self.expr.form(), Form::Operator(_)) => {
                (operation.right, operation.left)
            }
            _ => return None,
        };
        Some(EqualityWithValue { operand, value })
    }
}
