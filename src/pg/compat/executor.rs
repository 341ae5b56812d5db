//! The executor's entry points. Before 18, `ExecutorRun` has one more argument.

use std::ffi::c_int;

use pgrx::pg_sys::{self, QueryDesc, ScanDirection};

// Without pgrx's wrappers, so that their errors pass through unchanged.
unsafe extern "C-unwind" {
    pub fn standard_ExecutorStart(descriptor: *mut QueryDesc, flags: c_int);
    pub fn standard_ExecutorFinish(descriptor: *mut QueryDesc);
    fn standard_ExecutorRun(
        descriptor: *mut QueryDesc,
        direction: ScanDirection::Type,
        rows: u64,
        #[cfg(not(feature = "pg18"))] is_only_run: bool,
    );
}

/// An `ExecutorRun_hook`, in the same form for all versions.
pub trait RunHook {
    fn previous() -> pg_sys::ExecutorRun_hook_type;

    /// # Safety
    /// The arguments are the executor's. `run` calls the rest of the chain, which may raise an error.
    unsafe fn run(
        descriptor: *mut QueryDesc,
        direction: ScanDirection::Type,
        rows: u64,
        run: impl FnOnce(),
    );
}

pub unsafe extern "C-unwind" fn run_hook<H: RunHook>(
    descriptor: *mut QueryDesc,
    direction: ScanDirection::Type,
    rows: u64,
    #[cfg(not(feature = "pg18"))] is_only_run: bool,
) {
    let next = H::previous().unwrap_or(standard_ExecutorRun);
    // SAFETY: the arguments are passed on as they came.
    unsafe {
        H::run(descriptor, direction, rows, || {
            next(
                descriptor,
                direction,
                rows,
                #[cfg(not(feature = "pg18"))]
                is_only_run,
            )
        });
    }
}

/// Fetches so many rows, or for 0 all, through every extension's hook.
///
/// # Safety
/// The executor has started, and has not run.
pub unsafe fn run(descriptor: *mut QueryDesc, rows: u64) {
    // SAFETY: the caller vouches for it.
    unsafe {
        pg_sys::ExecutorRun(
            descriptor,
            ScanDirection::ForwardScanDirection,
            rows,
            #[cfg(not(feature = "pg18"))]
            true,
        );
    }
}
