//! The current transaction, and the fate of others.

use pgrx::pg_sys;

use super::{compat, infallible};

/// Differs once any transaction that wrote has ended or gone back to a savepoint, or this one has written more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    ended: u64,
    /// The top transaction's ID, and the present command.
    own: Option<(u32, u32)>,
}

impl Moment {
    pub fn now() -> Self {
        // SAFETY: these read backend-local state, and with `false` raise no error.
        unsafe {
            Self {
                ended: compat::ended_transactions(),
                own: top_id().map(|xid| (xid, infallible::GetCurrentCommandId(false))),
            }
        }
    }
}

/// A count that rises whenever a transaction that wrote has ended. It starts anew with the server.
pub fn ended_count() -> u64 {
    compat::ended_transactions()
}

/// The ID of the top transaction, if it has written anything.
pub fn top_id() -> Option<u32> {
    // SAFETY: it reads backend-local state.
    Some(unsafe { infallible::GetTopTransactionIdIfAny() }.into()).filter(|&xid| xid != 0)
}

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

/// For two recent IDs, which may have wrapped around.
pub fn precedes(earlier: u32, later: u32) -> bool {
    (earlier.wrapping_sub(later) as i32) < 0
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
