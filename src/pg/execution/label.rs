//! `code.planned_with_models`, a read-only setting that describes the plan at hand.
//!
//! Before PostgreSQL 18 an extension can add nothing to a plan's text, and auto_explain takes no
//! extension's option even there. But both list the settings that differ from their defaults.

use std::sync::atomic::{AtomicBool, Ordering};

use pgrx::pg_sys::{self, GucContext::PGC_INTERNAL};

static IS_ON: AtomicBool = AtomicBool::new(false);

pub fn define() {
    let name = c"code.planned_with_models".as_ptr();
    let flags = pg_sys::GUC_EXPLAIN | pg_sys::GUC_NOT_IN_SAMPLE | pg_sys::GUC_DISALLOW_IN_FILE;
    // SAFETY: the texts and the variable are static.
    unsafe {
        pg_sys::DefineCustomBoolVariable(
            name,
            c"Shows whether models had a part in the current plan.".as_ptr(),
            c"EXPLAIN (SETTINGS) and auto_explain.log_settings print it.".as_ptr(),
            IS_ON.as_ptr(),
            false,
            PGC_INTERNAL,
            flags as i32,
            None,
            None,
            None,
        );
        // Since 16, EXPLAIN looks only at settings that have been set.
        if !pg_sys::IsInParallelMode() {
            let source = pg_sys::GucSource::PGC_S_OVERRIDE;
            pg_sys::SetConfigOption(name, c"off".as_ptr(), PGC_INTERNAL, source);
        }
    }
}

#[inline]
pub fn set(is_on: bool) {
    IS_ON.store(is_on, Ordering::Relaxed);
}
