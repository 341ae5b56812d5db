//! Restriction clauses and their cached selectivities.

use pgrx::pg_sys;

use crate::pg::expr::{Expr, Form, NodeId};
use crate::pg::{infallible, interrupts, list, types};

const UNESTIMATED: f64 = -1.0;

/// A clause, with the `RestrictInfo` that caches its selectivity if it has one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Clause<'h> {
    pub expr: Expr<'h>,
    pub(super) info: *mut pg_sys::RestrictInfo,
}

/// # Safety
/// `node` is null, a `RestrictInfo`, or an `AND` or `OR` of such nodes.
unsafe fn forget_within(node: *mut pg_sys::Node) {
    // SAFETY: the tag names the struct.
    unsafe {
        match node.as_ref().map(|node| node.type_) {
            Some(pg_sys::NodeTag::T_RestrictInfo) => {
                let info = node.cast::<pg_sys::RestrictInfo>();
                (*info).norm_selec = UNESTIMATED;
                forget_within((*info).orclause.cast());
            }
            Some(pg_sys::NodeTag::T_BoolExpr) => {
                interrupts::check_stack_depth();
                for arm in list::pointers((*node.cast::<pg_sys::BoolExpr>()).args) {
                    forget_within(arm);
                }
            }
            _ => {}
        }
    }
}

/// Of a clause that core pairs with the opposite bound on the same operand.
#[derive(Debug, Clone, Copy)]
pub struct BoundSide {
    pub is_lower: bool,
    is_operand_left: bool,
}

impl<'h> Clause<'h> {
    /// # Safety
    /// `info` is the planner's, and lasts for `'h`.
    pub(super) unsafe fn new(info: *mut pg_sys::RestrictInfo) -> Self {
        // SAFETY: the caller vouches for it.
        let expr = unsafe { Expr::new((*info).clause) };
        Self { expr, info }
    }

    /// A clause with no cache, which core therefore estimates afresh.
    pub fn bare(expr: Expr<'h>) -> Self {
        let info = std::ptr::null_mut();
        Self { expr, info }
    }

    pub fn id(self) -> NodeId {
        NodeId::of(self.node())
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

    /// That of each arm of an `OR` too, since those have caches of their own.
    pub fn forget_selectivity(self) {
        // SAFETY: it is null or the planner's.
        unsafe { forget_within(self.info.cast()) }
    }

    /// Sets what core will take as its selectivity, and returns what was cached before.
    pub fn replace_selectivity(self, selectivity: f64) -> f64 {
        // SAFETY: it is null or the planner's.
        let info = unsafe { self.info.as_mut() };
        info.map_or(UNESTIMATED, |info| {
            std::mem::replace(&mut info.norm_selec, selectivity)
        })
    }

    /// Sets core's other cached selectivity. In a semi or anti join, that is the share of the left
    /// side's rows with a match. In any other, it is the share of all pairs.
    pub fn set_outer_selectivity(self, selectivity: f64) {
        // SAFETY: the pointer is null or the planner's.
        unsafe { self.info.as_mut() }
            .into_iter()
            .for_each(|info| info.outer_selec = selectivity);
    }

    /// Mirrors the test in `clauselist_selectivity_ext`.
    pub fn bound_side(self) -> Option<BoundSide> {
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
        let is_operand_left = is_constant(operation.right);
        (is_operand_left || is_constant(operation.left)).then_some(BoundSide {
            is_lower: is_greater == is_operand_left,
            is_operand_left,
        })
    }

    /// The expression that it bounds, given its [`Clause::bound_side`].
    pub fn bounded_operand(self, side: BoundSide) -> Option<Expr<'h>> {
        let Form::Operator(operation) = self.expr.form() else {
            return None;
        };
        Some(if side.is_operand_left {
            operation.left
        } else {
            operation.right
        })
    }
}
