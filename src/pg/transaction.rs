//! The current transaction, and the fate of others.

use pgrx::pg_sys;

use super::infallible;

/// The ID of the current (sub)transaction, assigned now if need be.
pub fn current_id() -> u32 {
    // SAFETY: inside a transaction, it returns an ID or raises an error.
    unsafe { pg_sys::GetCurrentTransactionId() }.into()
}

pub fn is_current(xid: u32) -> bool {
    // SAFETY: it compares with backend-local state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(xid.into()) }
}

/// Whether a transaction rolled back or crashed. Its rows must not be frozen or removed yet.
pub fn has_aborted(xid: u32) -> bool {
    let xid = xid.into();
    // SAFETY: this is the order in which core's visibility rules ask.
    unsafe {
        !pg_sys::TransactionIdIsCurrentTransactionId(xid)
            && !pg_sys::TransactionIdIsInProgress(xid)
            && !pg_sys::TransactionIdDidCommit(xid)
    }
}

/// This transaction counts too.
pub fn is_running(xid: u32) -> bool {
    // SAFETY: it takes any ID.
    unsafe { pg_sys::TransactionIdIsInProgress(xid.into()) }
}

pub fn is_serializable() -> bool {
    // SAFETY: only this thread writes it.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// With its epoch.
pub fn next_id() -> u64 {
    // SAFETY: it reads shared memory under a lock, on a standby too.
    unsafe { pg_sys::ReadNextFullTransactionId() }.value
}

/// Microseconds since PostgreSQL's epoch.
pub fn now() -> i64 {
    // SAFETY: it reads the clock.
    unsafe { infallible::GetCurrentTimestamp() }
}

/// Makes this transaction's changes so far visible to it.
pub fn advance() {
    // SAFETY: callers have checked that they may write.
    unsafe { pg_sys::CommandCounterIncrement() };
}

/// Raises the usual error if this transaction cannot write.
pub fn require_writable(command: &std::ffi::CStr) {
    // SAFETY: they only test flags and raise errors.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(command.as_ptr());
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
        pg_sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}
