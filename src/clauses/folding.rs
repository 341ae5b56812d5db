//! The value of the side of a comparison that reads no column, such as `now() - interval '1 day'`.
//!
//! Core computes most of these while it plans, and their errors are then the query's. Computing
//! one in its place changes nothing. Any other is computed only if that can do no harm.

use std::cell::RefCell;

use super::callable;
use super::reason::Reason;
use crate::pg::expr::{Expr, Form};
use crate::pg::planner::Root;
use crate::pg::subtransaction;
use crate::pg::time_limit::TimeAllowance;

/// The expressions computed so far, with their results. Each partition has a copy of them.
#[derive(Default)]
pub struct Folded(RefCell<Vec<(Expr, Expr)>>);

impl Folded {
    pub fn value_of(
        &self,
        root: Root,
        expr: Expr,
        is_folded_by_core: bool,
        time: &TimeAllowance,
    ) -> Result<Expr, Reason> {
        const MAX_REMEMBERED: usize = 64;
        if matches!(expr.form(), Form::Constant) {
            return Ok(expr);
        }
        if let Some(&(_, value)) = self.0.borrow().iter().find(|(known, _)| known.equals(expr)) {
            return Ok(value);
        }
        let value = if is_folded_by_core {
            root.fold(expr)
        } else if callable::may_compute(expr, None) {
            subtransaction::attempt_within(time, || root.fold(expr))?
        } else {
            return Err(Reason::NotConstant);
        };
        if self.0.borrow().len() < MAX_REMEMBERED {
            self.0.borrow_mut().push((expr, value));
        }
        Ok(value)
    }
}
