//! This backend's database and settings.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use pgrx::pg_sys::{self, Oid};

use super::{erased, infallible, text};

pub fn database() -> Oid {
    // SAFETY: it is set once, when the backend connects.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn database_name() -> String {
    // SAFETY: it returns a C string or null.
    unsafe { text::from_nullable(pg_sys::get_database_name(database())) }.unwrap_or_default()
}

/// Relative to the data directory, where a backend runs.
pub fn database_directory() -> PathBuf {
    // SAFETY: it is set once, to a C string, when the backend connects to a database.
    OsStr::from_bytes(unsafe { CStr::from_ptr(pg_sys::DatabasePath) }.to_bytes()).into()
}

/// When the postmaster started, in microseconds.
pub fn server_start() -> i64 {
    // SAFETY: it is set once, before any backend starts.
    unsafe { pg_sys::PgStartTime }
}

/// Differs between clusters, and is the same on a primary and its standbys.
pub fn cluster() -> u64 {
    // SAFETY: it reads the control file's copy in shared memory.
    unsafe { pg_sys::GetSystemIdentifier() }
}

pub fn autovacuum_naptime() -> std::time::Duration {
    std::time::Duration::from_secs(setting(c"autovacuum_naptime").parse().unwrap_or(60))
}

/// How long autovacuum sleeps for each unit of cost.
pub fn autovacuum_delay() -> std::time::Duration {
    let number = |name| setting(name).parse::<f64>().ok();
    let milliseconds = (number(c"autovacuum_vacuum_cost_delay").filter(|&delay| delay >= 0.0))
        .or_else(|| number(c"vacuum_cost_delay"));
    let limit = (number(c"autovacuum_vacuum_cost_limit").filter(|&limit| limit > 0.0))
        .or_else(|| number(c"vacuum_cost_limit"));
    std::time::Duration::from_secs_f64(milliseconds.unwrap_or(0.0) / 1000.0 / limit.unwrap_or(1.0))
}

pub fn maintenance_workers() -> usize {
    // SAFETY: only this thread writes settings.
    unsafe { pg_sys::max_parallel_maintenance_workers as usize }
}

/// A setting's value, even if the current user may not see it.
pub fn setting(name: &CStr) -> String {
    // SAFETY: it returns a C string or null for a setting of core's, whoever asks.
    unsafe { text::from_nullable(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
        .unwrap_or_default()
}

pub fn has_setting(name: &CStr) -> bool {
    // SAFETY: it returns a C string, or null if there is no such setting.
    !unsafe { pg_sys::GetConfigOption(name.as_ptr(), true, false) }.is_null()
}

/// When the client's latest command arrived, in microseconds. It raises no error.
pub fn statement_start() -> i64 {
    // SAFETY: it reads a variable.
    unsafe { infallible::GetCurrentStatementStartTimestamp() }
}

/// Has core compute query ids, unless `compute_query_id` is off.
pub fn ask_for_query_ids() {
    // SAFETY: it sets a flag.
    unsafe { pg_sys::EnableQueryId() };
}

/// Runs `work` with other settings, as the SET clause of a superuser's function does.
pub fn with_settings<R>(settings: &[(&CStr, &CStr)], work: impl FnOnce() -> R) -> R {
    erased::once(work, |work| run_with_settings(settings, work))
}

fn run_with_settings(settings: &[(&CStr, &CStr)], work: &mut dyn FnMut()) {
    use pg_sys::GucAction::GUC_ACTION_SAVE;
    use pg_sys::GucContext::PGC_SUSET;
    use pg_sys::GucSource::PGC_S_SESSION;
    // SAFETY: this is fmgr.c's sequence, and an abort undoes it after an error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (name, value) = (name.as_ptr(), value.as_ptr());
            pg_sys::set_config_option(
                name,
                value,
                PGC_SUSET,
                PGC_S_SESSION,
                GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        work();
        pg_sys::AtEOXact_GUC(false, level);
    }
}

/// Runs `work` under settings in which SQL that PostgreSQL prints reads back the same.
pub fn with_fixed_formats<R>(work: impl FnOnce() -> R) -> R {
    let settings = [
        (c"search_path", c"pg_catalog, pg_temp"),
        (c"DateStyle", c"ISO"),
        (c"IntervalStyle", c"postgres"),
        (c"extra_float_digits", c"1"),
        (c"standard_conforming_strings", c"on"),
    ];
    with_settings(&settings, work)
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_settings(prefix: &CStr) {
    // SAFETY: it copies the C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// Whether the postmaster is loading `shared_preload_libraries` right now.
pub fn is_preloading() -> bool {
    // SAFETY: only this thread writes it.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn is_standby() -> bool {
    // SAFETY: it reads a flag in shared memory.
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn is_upgrading() -> bool {
    // SAFETY: it is set once, at start.
    unsafe { pg_sys::IsBinaryUpgrade }
}

/// The settings that the planner's costs rest on.
#[derive(Clone, Copy)]
pub struct CostSettings {
    pub cpu_tuple_cost: f64,
    pub cpu_index_tuple_cost: f64,
    pub cpu_operator_cost: f64,
    pub random_page_cost: f64,
    /// Both in pages.
    pub shared_buffers: f64,
    pub effective_cache_size: f64,
}

pub fn cost_settings() -> CostSettings {
    // SAFETY: only this backend's thread changes its settings.
    unsafe {
        CostSettings {
            cpu_tuple_cost: pg_sys::cpu_tuple_cost,
            cpu_index_tuple_cost: pg_sys::cpu_index_tuple_cost,
            cpu_operator_cost: pg_sys::cpu_operator_cost,
            random_page_cost: pg_sys::random_page_cost,
            shared_buffers: pg_sys::NBuffers.into(),
            effective_cache_size: pg_sys::effective_cache_size.into(),
        }
    }
}
