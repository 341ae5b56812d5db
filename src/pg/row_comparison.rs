//! Comparisons of rows, such as `(a, b) > (1, 2)`.

use pgrx::pg_sys;

use super::expr::{Binary, Expr};
use super::types::{self, Strategy};
use super::{Oid, list};

/// The two values at one position of a row comparison.
pub struct Field<'m> {
    /// With the operator that the rows are compared by.
    pub operation: Binary<'m>,
    /// The btree operator family that orders the two.
    family: Oid,
}

/// The fields in order, if `expr` is a row comparison.
pub fn fields(expr: Expr<'_>) -> Option<Vec<Field<'_>>> {
    if !expr.is_row_comparison() {
        return None;
    }
    // SAFETY: the tag names the struct. Its lists all have one entry for each field, and the
    // expressions in them live as long as it does.
    unsafe {
        let row = &*expr.raw().cast::<pg_sys::RowCompareExpr>();
        let sides = list::pointers::<pg_sys::Node>(row.largs)
            .zip(list::pointers::<pg_sys::Node>(row.rargs));
        let field = |(position, (left, right))| {
            let oid_in = |oids| (*pg_sys::list_nth_cell(oids, position as i32)).oid_value;
            Field {
                operation: Binary {
                    operator: oid_in(row.opnos),
                    collation: oid_in(row.inputcollids),
                    left: Expr::new(left),
                    right: Expr::new(right),
                },
                family: oid_in(row.opfamilies),
            }
        };
        Some(sides.enumerate().map(field).collect())
    }
}

impl<'m> Field<'m> {
    /// Whether the operator is `<` or `<=`, and not `>` or `>=`.
    pub fn asks_for_less(&self) -> Option<bool> {
        let (strategy, _) = types::interpret(self.family, self.operation.operator)?;
        Some(matches!(strategy, Strategy::Less | Strategy::AtMost))
    }

    /// The same two values under another of the family's operators.
    pub fn compared_by(&self, strategy: Strategy) -> Option<Binary<'m>> {
        let (_, [left, right]) = types::interpret(self.family, self.operation.operator)?;
        // SAFETY: a catalog look-up.
        let operator =
            unsafe { pg_sys::get_opfamily_member(self.family, left, right, strategy as i16 + 1) };
        Some(Binary {
            operator: types::valid(operator)?,
            ..self.operation
        })
    }
}
