//! Restriction clauses and their cached selectivities.

use pgrx::pg_sys;

use crate::pg::expr::{Expr, Form};
use crate::pg::infallible;
use crate::pg::types;

const UNESTIMATED: f64 = -1.0;

/// A clause, with the `RestrictInfo` that caches its selectivity if it has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Clause {
    pub expr: Expr,
    pub(super) info: *mut pg_sys::RestrictInfo,
}

/// A clause that core pairs with the opposite bound on the same operand.
#[derive(Debug, Clone, Copy)]
pub struct Bound {
    pub operand: Expr,
    pub is_lower: bool,
}

impl Clause {
    /// # Safety
    /// `info` is the planner's.
    pub(super) unsafe fn new(info: *mut pg_sys::RestrictInfo) -> Self {
        // SAFETY: the caller vouches for it.
        let expr = unsafe { Expr::new((*info).clause) };
        Self { expr, info }
    }

    /// A clause with no cache, which core therefore estimates afresh.
    pub fn bare(expr: Expr) -> Self {
        let info = std::ptr::null_mut();
        Self { expr, info }
    }

    pub(super) fn node(self) -> *mut pg_sys::Node {
        if self.info.is_null() {
            self.expr.raw()
        } else {
            self.info.cast()
        }
    }

    /// Whether it is tested once for the whole scan, or involves other relations.
    pub fn is_gate_or_join(self) -> bool {
        // SAFETY: it is null or the planner's.
        unsafe {
            self.info.as_ref().is_some_and(|i| {
                i.pseudoconstant
                    || infallible::bms_membership(i.clause_relids)
                        == pg_sys::BMS_Membership::BMS_MULTIPLE
            })
        }
    }

    /// Whether core has yet to fill its cache.
    pub fn is_unestimated(self) -> bool {
        // SAFETY: it is null or the planner's.
        unsafe { self.info.as_ref() }.is_some_and(|info| info.norm_selec < 0.0)
    }

    pub fn forget_selectivity(self) {
        self.replace_selectivity(UNESTIMATED);
    }

    /// Sets what core will take as its selectivity, and returns what was cached before.
    pub fn replace_selectivity(self, selectivity: f64) -> f64 {
        // SAFETY: it is null or the planner's.
        let info = unsafe { self.info.as_mut() };
        info.map_or(UNESTIMATED, |info| {
            std::mem::replace(&mut info.norm_selec, selectivity)
        })
    }

    /// Sets what core takes as the share of outer rows with a match, in a semi or anti join.
    pub fn set_outer_selectivity(self, selectivity: f64) {
        // SAFETY: the pointer is null or the planner's.
        unsafe { self.info.as_mut() }
            .into_iter()
            .for_each(|info| info.outer_selec = selectivity);
    }

    /// Mirrors the test in `clauselist_selectivity_ext`.
    pub fn bound(self) -> Option<Bound> {
        let Form::Operator(operation) = self.expr.form() else {
            return None;
        };
        let is_greater = match types::restriction_estimator(operation.operator) {
            pg_sys::F_SCALARGTSEL | pg_sys::F_SCALARGESEL => true,
            pg_sys::F_SCALARLTSEL | pg_sys::F_SCALARLESEL => false,
            _ => return None,
        };
        // SAFETY: both are expressions.
        let is_constant = |side: Expr| unsafe { pg_sys::is_pseudo_constant_clause(side.raw()) };
        match (operation.left, operation.right) {
            (operand, other) if is_constant(other) => Some(Bound {
                operand,
                is_lower: is_greater,
            }),
            (other, operand) if is_constant(other) => Some(Bound {
                operand,
                is_lower: !is_greater,
            }),
            _ => None,
        }
    }
}
