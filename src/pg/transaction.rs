//! Transactions, snapshots and catching errors.

use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::panic::CaughtError;
use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys};
use serde::{Deserialize, Serialize};

use super::memory::Restore;

/// Running transactions that a snapshot remembers, at most.
const MAX_RUNNING: usize = 256;

/// The ID of the current (sub)transaction, assigned now if need be.
pub fn current_id() -> u32 {
    // SAFETY: inside a transaction, it returns an ID or raises an error.
    unsafe { pg_sys::GetCurrentTransactionId() }.into()
}

pub fn is_current(xid: u32) -> bool {
    // SAFETY: it compares with backend-local state.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(xid.into()) }
}

pub fn next_id() -> u64 {
    // SAFETY: it reads shared memory under a lock, on a standby too.
    unsafe { pg_sys::ReadNextFullTransactionId() }.value
}

/// Microseconds since PostgreSQL's epoch.
pub fn now() -> i64 {
    // SAFETY: it reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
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

/// The writes that a snapshot does not see. A model's definition stores this.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    /// The first ID that was not yet assigned, and earlier ones that had not finished.
    pub next: u64,
    pub running: Vec<u32>,
    /// The snapshot's own transaction and subtransaction, from this command on.
    pub own: [u32; 2],
    pub command: u32,
}

/// Runs `work` under one fresh snapshot.
pub fn with_snapshot<R>(work: impl FnOnce(Snapshot) -> R) -> R {
    // SAFETY: the snapshot is pushed before it is read, and an abort pops it after an error.
    unsafe {
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        let (snapshot, next) = (&*pg_sys::GetActiveSnapshot(), next_id());
        let listed = (0..snapshot.xcnt as usize).map(|index| u32::from(*snapshot.xip.add(index)));
        let xmax = u32::from(snapshot.xmax);
        let later = (0..(next as u32).wrapping_sub(xmax)).map(|step| xmax.wrapping_add(step));
        let running = listed.chain(later).filter(|&xid| !is_current(xid));
        let own = [
            pg_sys::GetTopTransactionIdIfAny(),
            pg_sys::GetCurrentTransactionIdIfAny(),
        ];
        let result = work(Snapshot {
            next,
            running: running.take(MAX_RUNNING).collect(),
            own: own.map(u32::from),
            command: snapshot.curcid,
        });
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Runs `work` in a subtransaction, and gives the message of an error in place of raising it.
/// A cancellation is raised all the same.
pub fn attempt<R>(work: impl FnOnce() -> R) -> Result<R, String> {
    // SAFETY: it reads backend-local state.
    if unsafe { pg_sys::IsInParallelMode() } {
        return Err("a parallel operation is in progress".to_owned());
    }
    let context = Restore::current();
    // SAFETY: this is PL/pgSQL's sequence for a block with an EXCEPTION clause.
    let (owner, holdoff) = unsafe {
        let saved = (pg_sys::CurrentResourceOwner, pg_sys::InterruptHoldoffCount);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        saved
    };
    context.now();
    let result = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(|error| Err(Box::new(error)))
        .execute();
    // SAFETY: the subtransaction begun above is the current one again.
    unsafe {
        match result {
            Ok(_) => pg_sys::ReleaseCurrentSubTransaction(),
            Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        (pg_sys::CurrentResourceOwner, pg_sys::InterruptHoldoffCount) = (owner, holdoff);
    }
    context.now();
    result.map_err(|error| {
        let (CaughtError::PostgresError(report)
        | CaughtError::ErrorReport(report)
        | CaughtError::RustPanic {
            ereport: report, ..
        }) = &*error;
        match report.sql_error_code() {
            // A standby's conflict with recovery arrives as a serialization failure.
            PgSqlErrorCode::ERRCODE_QUERY_CANCELED
            | PgSqlErrorCode::ERRCODE_T_R_SERIALIZATION_FAILURE => error.rethrow(),
            _ => report.message().to_owned(),
        }
    })
}
