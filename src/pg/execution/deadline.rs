//! Stops a whole statement of ours on time, by cancelling it.
//!
//! Real cancellations wait meanwhile, so that none is taken for ours, and they stop it too. A
//! [`time_limit`] on one function may run inside.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use pgrx::PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_QUERY_CANCELED};
use pgrx::pg_sys::{self, TimestampTz};

use crate::pg::errors::Error;
use crate::pg::subtransaction::{self, Failure};
use crate::pg::timers::{
    self, ANY_TIMEOUT, HeldSignals, RegisterTimeout, disable_timeout, enable_timeout_every,
};
use crate::pg::{interrupts, session, time_limit, transaction};

const TICK_MS: i64 = 5;

static TIMER: OnceLock<c_int> = OnceLock::new();
static DEADLINE: AtomicI64 = AtomicI64::new(TimestampTz::MAX);
static GIVES_WAY: AtomicBool = AtomicBool::new(false);
static HAS_STOPPED: AtomicBool = AtomicBool::new(false);

fn timer() -> c_int {
    // SAFETY: timeouts are initialised before any query runs.
    *TIMER.get_or_init(|| unsafe { RegisterTimeout(ANY_TIMEOUT, tick) })
}

/// Runs `work` unable to write, and undoes it. It has no deadline until [`set`] is called.
///
/// With `gives_way`, it is also stopped when it waits for a lock, and on a standby by a conflict with
/// recovery. That is served afterwards, since in a subtransaction it would end the connection.
pub fn run_stoppable<R>(gives_way: bool, work: impl FnOnce() -> R) -> Result<R, Failure> {
    subtransaction::refuse_if_parallel()?;
    let signals = if gives_way && session::is_standby() {
        HeldSignals::new(&[libc::SIGINT, libc::SIGUSR1])
    } else {
        HeldSignals::new(&[libc::SIGINT])
    };
    interrupts::check();
    GIVES_WAY.store(gives_way, Relaxed);
    HAS_STOPPED.store(false, Relaxed);
    let result = subtransaction::rehearse(|| {
        let _ticking = Ticking;
        set(None);
        work()
    });
    let is_cancelled = timers::is_waiting(libc::SIGINT);
    drop(signals);
    let result = result.map_err(|error| failure_of(error, is_cancelled));
    interrupts::check();
    result
}

fn failure_of(error: Error, is_cancelled: bool) -> Failure {
    let is_cancellation = error.has_code(ERRCODE_QUERY_CANCELED);
    if is_cancelled && (is_cancellation || error.has_code(ERRCODE_LOCK_NOT_AVAILABLE)) {
        // Core has worded this error for the user's request or timeout, whose signal has just come.
        timers::withdraw_cancellation();
    } else if is_cancellation && HAS_STOPPED.load(Relaxed) {
        return Failure::OutOfTime;
    } else if is_cancellation {
        // A function has raised it, and nobody wants the statement cancelled.
        return Failure::Error(error.message());
    }
    subtransaction::unless_cancelled(error)
}

/// From now on, the work of [`run_stoppable`] may take so long.
pub fn set(time: Option<Duration>) {
    let (now, tick) = (transaction::now(), TICK_MS * 1000);
    let microseconds = time.map(|time| time.as_micros().try_into().unwrap_or(i64::MAX));
    DEADLINE.store(
        now.saturating_add(microseconds.unwrap_or(i64::MAX)),
        Relaxed,
    );
    // So that one tick falls on the deadline.
    let first = now + microseconds.map_or(tick, |time| time % tick);
    // SAFETY: the handler is safe in a signal handler, and `Ticking` disables it.
    unsafe { enable_timeout_every(timer(), first, TICK_MS as c_int) };
}

struct Ticking;

impl Drop for Ticking {
    fn drop(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { disable_timeout(timer(), false) };
        if HAS_STOPPED.load(Relaxed) {
            timers::withdraw_cancellation();
        }
    }
}

/// Runs in a signal handler.
unsafe extern "C-unwind" fn tick() {
    // A terminated backend does not unwind, so the timer runs on while the process entry is given up.
    // SAFETY: it reads a flag.
    let is_exiting = unsafe { (&raw const pg_sys::proc_exit_inprogress).read_volatile() };
    if is_exiting || time_limit::is_running() {
        return;
    }
    // SAFETY: until it exits, a backend has a process entry.
    let waits_for_lock = unsafe {
        !(&raw const (*pg_sys::MyProc).waitLock)
            .read_volatile()
            .is_null()
    };
    // That signal is held only on a standby.
    let is_in_the_way = waits_for_lock || timers::is_waiting(libc::SIGUSR1);
    let must_stop = transaction::now() >= DEADLINE.load(Relaxed)
        || timers::is_waiting(libc::SIGINT)
        || (GIVES_WAY.load(Relaxed) && is_in_the_way);
    if must_stop && timers::cancel_query() {
        HAS_STOPPED.store(true, Relaxed);
    }
}
