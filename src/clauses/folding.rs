//! The value of the side of a comparison that reads no column, such as `now() - interval '1 day'`.
//!
//! Core computes most of these while it plans, and their errors are then the query's. Computing
//! one in its place changes nothing. Any other is computed only if that can do no harm.

use std::rc::Rc;

use code_estimate::{Comparand, Memo, Reason};

use super::callable;
use crate::pg::expr::{Constants, Expr};
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::planner::Root;
use crate::pg::subtransaction::{self, Failure};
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
                    subtransaction::attempt_within(time, fold).map_err(|failure| match failure {
                        Failure::Error(_) => Reason::ConstantFailed,
                        other => other.into(),
                    })
                } else {
                    Err(why_not_constant(expr))
                }
            })?;
        let value = value.expr();
        value
            .constants(is_array)
            .ok_or_else(|| why_not_constant(value))
    }
}

/// For an expression that reads no column, and yet has no value.
fn why_not_constant(expr: Expr) -> Reason {
    let comparand = if expr.any(&mut |part| part.parameter().is_some() || part.is_subplan()) {
        Comparand::RunTimeValue
    } else if expr.is_volatile() {
        Comparand::Volatile
    } else {
        Comparand::Uncomputed
    };
    Reason::NotConstant(comparand)
}
