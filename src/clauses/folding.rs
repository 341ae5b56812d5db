//! The value of the side of a comparison that reads no column, such as `now() - interval '1 day'`.
//!
//! Core computes most of these while it plans, and their errors are then the query's. Computing
//! one in its place changes nothing. Any other is computed only if that can do no harm.

use std::rc::Rc;

use code_estimate::{Memo, Reason};

use super::callable;
use crate::pg::expr::{Constants, Expr};
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::planner::Root;
use crate::pg::subtransaction;
use crate::pg::time_limit::TimeAllowance;

/// Remembers its results, since each partition has a copy of the expression.
#[derive(Default)]
pub struct Folded(Memo<(OwnedExpr, bool), Result<Rc<OwnedExpr>, Reason>>);

impl Folded {
    /// See [`Expr::constants`].
    pub fn constants_of(
        &self,
        root: Root,
        expr: Expr,
        is_array: bool,
        is_folded_by_core: bool,
        time: &TimeAllowance,
    ) -> Result<Constants, Reason> {
        if let Some(constants) = expr.constants(is_array) {
            return Ok(constants);
        }
        let fold = || Rc::new(root.fold(expr));
        let value = self
            .0
            .get((OwnedExpr::copy_of(expr), is_folded_by_core), || {
                if is_folded_by_core {
                    Ok(fold())
                } else if callable::may_compute(expr, None) {
                    Ok(subtransaction::attempt_within(time, fold)?)
                } else {
                    Err(Reason::NotConstant)
                }
            })?;
        value.expr().constants(is_array).ok_or(Reason::NotConstant)
    }
}
