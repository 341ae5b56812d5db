//! Expressions that are cached between transactions.

use pgrx::pg_sys;

use super::expr::Expr;
use super::memory::Restore;

/// An expression that outlasts the transaction, in a memory context of its own.
pub struct Kept {
    context: pg_sys::MemoryContext,
    expr: Expr,
}

impl Kept {
    pub fn copy_of(expr: Expr) -> Self {
        let _restore = Restore::current();
        // SAFETY: the top context always exists, and the copy is made wholly in the new one.
        unsafe {
            let context = pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"code expression".as_ptr(),
                0,
                1024,
                8192,
            );
            pg_sys::CurrentMemoryContext = context;
            Self {
                context,
                expr: Expr::new(pg_sys::copyObjectImpl(expr.raw().cast())),
            }
        }
    }

    /// It must not be used once this is dropped.
    pub fn expr(&self) -> Expr {
        self.expr
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and never current.
        unsafe { pg_sys::MemoryContextDelete(self.context) };
    }
}
