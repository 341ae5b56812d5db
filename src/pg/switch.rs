//! Boolean settings that change how statements are planned, and that reach cached plans too.
//!
//! A reload or a plain `SET` has the connection's statements planned again. `SET LOCAL` and a
//! function's `SET` clause affect only new plans, since they may flip a switch on every call.

use std::ffi::{CStr, c_void};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::{list, plan_cache};

/// A type for each setting, since PostgreSQL does not tell a hook which setting it is called for.
pub trait Switch {
    fn setting() -> &'static GucSetting<bool>;
}

/// Defines a setting that any user may change.
macro_rules! define_switch {
    ($setting:path, $name:expr, $description:expr, $detail:expr $(,)?) => {{
        struct This;
        impl $crate::pg::switch::Switch for This {
            fn setting() -> &'static pgrx::GucSetting<bool> {
                &$setting
            }
        }
        $crate::pg::switch::define::<This>($name, $description, $detail)
    }};
}
pub(crate) use define_switch;

pub fn define<S: Switch>(name: &'static CStr, description: &'static CStr, detail: &'static CStr) {
    // SAFETY: neither hook raises an error or unwinds.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            detail,
            S::setting(),
            GucContext::Userset,
            GucFlags::EXPLAIN,
            Some(check::<S>),
            Some(assign::<S>),
            None,
        );
    }
}

/// Only this hook is told that a value comes from the configuration file, or is no longer there.
unsafe extern "C-unwind" fn check<S: Switch>(
    value: *mut bool,
    _extra: *mut *mut c_void,
    source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: core passes the proposed value.
    if source <= pg_sys::GucSource::PGC_S_FILE && unsafe { *value } != S::setting().get() {
        plan_cache::invalidate_all();
    }
    true
}

unsafe extern "C-unwind" fn assign<S: Switch>(value: bool, _extra: *mut c_void) {
    if value != S::setting().get() && is_running_plain_set() {
        plan_cache::invalidate_all();
    }
}

/// Whether the client's statement is a `SET` or `RESET` for the whole session.
fn is_running_plain_set() -> bool {
    // SAFETY: a running portal's list holds planned statements, and the tag is checked before the
    // cast.
    unsafe {
        let Some(portal) = pg_sys::ActivePortal.as_ref() else {
            return false;
        };
        list::pointers::<pg_sys::PlannedStmt>(portal.stmts).any(|planned| {
            let utility = (*planned).utilityStmt;
            utility
                .as_ref()
                .is_some_and(|node| node.type_ == pg_sys::NodeTag::T_VariableSetStmt)
                && !(*utility.cast::<pg_sys::VariableSetStmt>()).is_local
        })
    }
}
