//! Expressions that the extension makes, or keeps.
//!
//! A tree in the current memory context may be freed at any time: GEQO, for one, frees all that was
//! made during each of its trials. So every new tree gets memory of its own, and is only lent out.

use std::hash::{Hash, Hasher};

use pgrx::pg_sys;

use super::expr::Expr;
use super::memory::Arena;
use super::{Attno, list};

pub struct OwnedExpr {
    node: *mut pg_sys::Node,
    _memory: Arena,
}

impl OwnedExpr {
    pub fn copy_of(expr: Expr) -> Self {
        // SAFETY: the copy is returned as it is.
        unsafe { Self::made_from(expr, |copy| copy) }
    }

    /// # Safety
    /// `make` returns an expression that points only into its argument and the current context.
    pub(super) unsafe fn made_from(
        expr: Expr,
        make: impl FnOnce(*mut pg_sys::Node) -> *mut pg_sys::Node,
    ) -> Self {
        let memory = Arena::new();
        // SAFETY: it takes any node, and copies the values of constants too.
        let node = memory.run(|| make(unsafe { pg_sys::copyObjectImpl(expr.raw().cast()).cast() }));
        Self {
            node,
            _memory: memory,
        }
    }

    /// `NOT` of a boolean, as core would simplify it.
    pub fn negation_of(expr: Expr) -> Self {
        // SAFETY: it takes any boolean expression, and builds on it in the current context.
        unsafe { Self::made_from(expr, |copy| pg_sys::negate_clause(copy)) }
    }

    /// With its immutable parts computed, which may run any function.
    pub(super) fn simplified(expr: Expr) -> Self {
        // SAFETY: it takes any analysed expression, and builds on it in the current context.
        unsafe {
            Self::made_from(expr, |copy| {
                pg_sys::eval_const_expressions(std::ptr::null_mut(), copy)
            })
        }
    }

    /// An expression over one relation, with its columns renumbered and its place in the range
    /// table 1. `None` if a column has no new number.
    pub fn renumbered(expr: Expr, number: impl Fn(Attno) -> Option<Attno>) -> Option<Self> {
        let copy = Self::copy_of(expr);
        // SAFETY: only the copy's own Var nodes are changed.
        unsafe {
            let columns =
                pg_sys::pull_var_clause(copy.node, pg_sys::PVC_RECURSE_PLACEHOLDERS as i32);
            for column in list::pointers::<pg_sys::Var>(columns) {
                let number = number((*column).varattno)?;
                ((*column).varno, (*column).varnosyn) = (1, 1);
                ((*column).varattno, (*column).varattnosyn) = (number, number);
            }
        }
        Some(copy)
    }

    pub fn expr(&self) -> Expr<'_> {
        // SAFETY: the tree lies in our own memory.
        unsafe { Expr::new(self.node) }
    }
}

impl PartialEq for OwnedExpr {
    fn eq(&self, other: &Self) -> bool {
        self.expr().equals(other.expr())
    }
}

impl Eq for OwnedExpr {}

/// Core has no hash for trees, and a query has few of them.
impl Hash for OwnedExpr {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.expr().tag().hash(hasher);
    }
}
