//! Settings that change how statements are planned, and that reach cached plans too.
//!
//! A reload or a plain `SET` has the connection's statements planned again. `SET LOCAL` and a
//! function's `SET` clause affect only new plans, since they may flip a switch on every call.

use std::ffi::{CStr, c_int, c_void};

use pgrx::guc::GucEnum;
use pgrx::pg_sys::GucStackState::{GUC_SET, GUC_SET_LOCAL};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

use super::{compat, plan_cache};

/// A type for each setting, since PostgreSQL does not tell a hook which setting it is called for.
pub trait Switch {
    const NAME: &'static CStr;

    fn setting() -> &'static GucSetting<bool>;
}

/// Defines a setting that any user may change.
macro_rules! define_switch {
    ($setting:path, $name:expr, $description:expr, $detail:expr $(,)?) => {{
        struct This;
        impl $crate::pg::switch::Switch for This {
            const NAME: &'static std::ffi::CStr = $name;

            fn setting() -> &'static pgrx::GucSetting<bool> {
                &$setting
            }
        }
        $crate::pg::switch::define::<This>($description, $detail)
    }};
}
pub(crate) use define_switch;

pub fn define<S: Switch>(description: &'static CStr, detail: &'static CStr) {
    // SAFETY: neither hook raises an error or unwinds.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            S::NAME,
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

/// As [`Switch`], for a setting that superusers choose among several values.
pub trait Selector: GucEnum + 'static {
    const NAME: &'static CStr;

    fn setting() -> &'static GucSetting<Self>;
}

pub fn define_selector<S: Selector>(description: &'static CStr, detail: &'static CStr) {
    unsafe extern "C-unwind" fn assign<S: Selector>(value: c_int, _extra: *mut c_void) {
        if value != S::setting().get().to_ordinal() && is_for_session(S::NAME) {
            plan_cache::invalidate_all();
        }
    }

    // SAFETY: the hook neither raises an error nor unwinds.
    unsafe {
        GucRegistry::define_enum_guc_with_hooks(
            S::NAME,
            description,
            detail,
            S::setting(),
            GucContext::Suset,
            GucFlags::EXPLAIN,
            None,
            Some(assign::<S>),
            None,
        );
    }
}

/// A reload changes no value that `SET LOCAL` hides, so only this hook hears of it.
unsafe extern "C-unwind" fn check<S: Switch>(
    value: *mut bool,
    _extra: *mut *mut c_void,
    source: pg_sys::GucSource::Type,
) -> bool {
    if source <= pg_sys::GucSource::PGC_S_FILE
        && let Some(record) = compat::setting(S::NAME)
    {
        // SAFETY: core passes the proposed value. Until the setting is defined, its record may be a
        // placeholder of another type.
        let is_changed = unsafe {
            (*record).vartype == pg_sys::config_type::PGC_BOOL
                && (*record.cast::<pg_sys::config_bool>()).reset_val != *value
        };
        if is_changed {
            plan_cache::invalidate_all();
        }
    }
    true
}

unsafe extern "C-unwind" fn assign<S: Switch>(value: bool, _extra: *mut c_void) {
    if value != S::setting().get() && is_for_session(S::NAME) {
        plan_cache::invalidate_all();
    }
}

/// Whether the change that is being made, or rolled back, is meant to outlast its transaction.
fn is_for_session(name: &CStr) -> bool {
    // SAFETY: core pushes an entry before it assigns a value, and pops that after it restores one.
    // A reload pushes none.
    compat::setting(name).is_some_and(|record| unsafe {
        let change = (*record).stack.as_ref();
        change.is_none_or(|change| matches!(change.state, GUC_SET | GUC_SET_LOCAL))
    })
}
