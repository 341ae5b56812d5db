//! Work whose failure must not be the failure of the user's statement.

use pgrx::PgSqlErrorCode::*;
use pgrx::pg_sys;

use super::errors::{self, Error};
use super::interrupts;
use super::memory::Restore;
use super::time_limit::{TimeAllowance, TimeLimit};

#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// With the error's message.
    Error(String),
    OutOfTime,
    /// No subtransaction can start during a parallel operation.
    Parallel,
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Error(message) => message,
            Self::OutOfTime => "it took too long",
            Self::Parallel => "a parallel operation is in progress",
        })
    }
}

/// Runs `work`, and undoes it if it fails. A cancellation is raised all the same.
///
/// On a standby, a conflict with recovery meanwhile ends the connection, as it does in any
/// subtransaction. Planning therefore uses [`attempt_within`].
pub fn attempt<R>(work: impl FnOnce() -> R) -> Result<R, Failure> {
    refuse_if_parallel()?;
    run(work).map_err(unless_cancelled)
}

/// Like [`attempt`], but an error is raised all the same, and whole, unless `is_expected` then.
pub fn attempt_expecting<R>(
    is_expected: impl FnOnce() -> bool,
    work: impl FnOnce() -> R,
) -> Result<R, Failure> {
    refuse_if_parallel()?;
    run(work).map_err(|error| {
        if is_expected() {
            unless_cancelled(error)
        } else {
            error.raise()
        }
    })
}

/// Runs `work` unable to write, and undoes whatever else it did.
pub(super) fn rehearse<R>(work: impl FnOnce() -> R) -> Result<R, Error> {
    run_and(End::RollBack, || {
        // SAFETY: a subtransaction's end restores this flag.
        unsafe { pg_sys::XactReadOnly = true };
        work()
    })
}

/// Like [`attempt`], but it stops `work` once the allowance is spent, and holds a conflict with
/// recovery back until the subtransaction is over.
pub fn attempt_within<R>(
    allowance: &TimeAllowance,
    work: impl FnOnce() -> R,
) -> Result<R, Failure> {
    refuse_if_parallel()?;
    let mut limit = TimeLimit::start(allowance).ok_or(Failure::OutOfTime)?;
    let result = run(|| limit.enforce(work));
    let was_stopped = limit.end();
    let result =
        result.map_err(
            |error| match was_stopped && error.has_code(ERRCODE_QUERY_CANCELED) {
                true => Failure::OutOfTime,
                false => unless_cancelled(error),
            },
        );
    interrupts::check();
    result
}

pub(super) fn refuse_if_parallel() -> Result<(), Failure> {
    // SAFETY: it reads backend-local state.
    match unsafe { pg_sys::IsInParallelMode() } {
        true => Err(Failure::Parallel),
        false => Ok(()),
    }
}

pub(super) fn unless_cancelled(error: Error) -> Failure {
    // A conflict with recovery arrives as a serialization failure.
    if error.has_code(ERRCODE_QUERY_CANCELED) || error.has_code(ERRCODE_T_R_SERIALIZATION_FAILURE) {
        error.raise();
    }
    Failure::Error(error.message())
}

/// What becomes of a subtransaction that has not failed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Commit,
    RollBack,
}

fn run<R>(work: impl FnOnce() -> R) -> Result<R, Error> {
    run_and(End::Commit, work)
}

fn run_and<R>(end: End, work: impl FnOnce() -> R) -> Result<R, Error> {
    let (mut work, mut result) = (Some(work), None);
    run_erased(end, &mut || result = work.take().map(|work| work()))?;
    Ok(result.expect("the work is run once"))
}

/// Not generic, for the reason that [`super::erased`] gives.
fn run_erased(end: End, work: &mut dyn FnMut()) -> Result<(), Error> {
    let context = Restore::current();
    // SAFETY: this is PL/pgSQL's sequence for a block with an EXCEPTION clause.
    let (owner, holdoff) = unsafe {
        let saved = (pg_sys::CurrentResourceOwner, pg_sys::InterruptHoldoffCount);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        saved
    };
    context.now();
    let result = errors::catch(work);
    // SAFETY: the subtransaction begun above is the current one again.
    unsafe {
        if result.is_ok() && end == End::Commit {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentResourceOwner, pg_sys::InterruptHoldoffCount) = (owner, holdoff);
    }
    result
}
