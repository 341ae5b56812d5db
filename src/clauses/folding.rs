//! The value of the side of a comparison that reads no column, such as `now() - interval '1 day'`.
//!
//! Core computes most of these while it plans, and their errors are then the query's. Computing
//! one in its place changes nothing. Any other is computed only if that can do no harm.

use std::cell::RefCell;

use pgrx::pg_sys as oids;

use super::reason::Reason;
use crate::pg::expr::{Expr, Form};
use crate::pg::planner::Root;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, subtransaction, types};

/// Core's selectivity estimators that compute the other side.
const FOLDING_ESTIMATORS: [u32; 16] = [
    oids::F_EQSEL,
    oids::F_NEQSEL,
    oids::F_SCALARLTSEL,
    oids::F_SCALARLESEL,
    oids::F_SCALARGTSEL,
    oids::F_SCALARGESEL,
    oids::F_LIKESEL,
    oids::F_NLIKESEL,
    oids::F_ICLIKESEL,
    oids::F_ICNLIKESEL,
    oids::F_REGEXEQSEL,
    oids::F_REGEXNESEL,
    oids::F_ICREGEXEQSEL,
    oids::F_ICREGEXNESEL,
    oids::F_PREFIXSEL,
    oids::F_MATCHINGSEL,
];

pub fn is_folded_by_core(operator: Oid) -> bool {
    FOLDING_ESTIMATORS.contains(&types::restriction_estimator(operator))
}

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
        } else if expr.calls_only(|function| types::is_harmless(function, true)) {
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
