//! Relations that are lists of constants: `VALUES`, and `unnest` of an array.

use pgrx::PgBox;
use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind};

use super::clause::Clause;
use super::rel::Rel;
use crate::pg::expr::{Expr, Form};
use crate::pg::{Attno, list, types};

/// `table.column = ANY (the list's values)`.
pub struct Membership<'h> {
    pub table: usize,
    pub clause: Expr<'h>,
    pub array: Expr<'h>,
}

impl<'h> Rel<'h> {
    #[inline]
    pub fn may_be_list(self) -> bool {
        [RTEKind::RTE_VALUES, RTEKind::RTE_FUNCTION].contains(&self.entry().rtekind)
    }

    /// An array of all the values in one of its columns, which has this type.
    fn array_of(self, number: Attno, type_id: Oid) -> Option<Expr<'h>> {
        if !self.may_be_list() || self.is_lateral() || !self.clauses().is_empty() {
            return None;
        }
        let (entry, position) = (self.entry(), usize::try_from(number - 1).ok()?);
        // SAFETY: the entry's kind says which list is set, and each tag names its struct.
        unsafe {
            if entry.rtekind == RTEKind::RTE_FUNCTION {
                let mut functions = list::pointers::<pg_sys::RangeTblFunction>(entry.functions);
                let call =
                    Expr::new((*functions.next().filter(|_| functions.len() == 0)?).funcexpr);
                let is_unnest = call.function() == Some(pg_sys::F_UNNEST_ANYARRAY.into());
                let array = call
                    .children()
                    .pop()
                    .filter(|_| is_unnest && position == 0)?;
                return (types::element_type(array.type_id()) == Some(type_id)).then_some(array);
            }
            let rows = list::pointers::<pg_sys::List>(entry.values_lists);
            // Core computes no call in a list of values while it plans, so neither may we.
            let is_given = |&value: &*mut pg_sys::Node| {
                matches!((*value).type_, NodeTag::T_Const | NodeTag::T_Param)
            };
            let values = rows.map(|row| list::pointers(row).nth(position).filter(is_given));
            let mut array = PgBox::<pg_sys::ArrayExpr>::alloc_node(NodeTag::T_ArrayExpr);
            array.array_typeid = types::valid(pg_sys::get_array_type(type_id))?;
            array.array_collid = pg_sys::get_typcollation(type_id);
            array.element_typeid = type_id;
            array.elements = list::of(values.collect::<Option<Vec<_>>>()?);
            array.location = -1;
            Some(Expr::new(array.into_pg()))
        }
    }
}

impl<'h> Clause<'h> {
    /// If it equates a column of another relation with one of `list`. It is built in the current
    /// memory context.
    pub fn membership_in(self, list: Rel<'h>) -> Option<Membership<'h>> {
        let Form::Operator(equality) = self.expr.form() else {
            return None;
        };
        let is_left = equality.left.as_column()?.table == list.range_index();
        // SAFETY: a zeroed node is valid, as makeNode's is, and its operator takes these two types.
        unsafe {
            let (operator, column, listed) = if is_left {
                let commuted = types::valid(pg_sys::get_commutator(equality.operator))?;
                (commuted, equality.right, equality.left)
            } else {
                (equality.operator, equality.left, equality.right)
            };
            let array = list.array_of(listed.as_column()?.number, listed.unlabelled().type_id())?;
            let mut test =
                PgBox::<pg_sys::ScalarArrayOpExpr>::alloc_node(NodeTag::T_ScalarArrayOpExpr);
            (test.opno, test.opfuncid) = (operator, types::operator_function(operator));
            (test.useOr, test.inputcollid, test.location) = (true, equality.collation, -1);
            test.args = list::of([column.raw(), array.raw()]);
            Some(Membership {
                table: column.as_column()?.table,
                clause: Expr::new(test.into_pg()),
                array,
            })
        }
    }
}
