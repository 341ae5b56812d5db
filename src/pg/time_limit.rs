//! Stops work that runs too long, even inside a function of PostgreSQL's.
//!
//! The only way to stop such a function is to cancel the query. So a timer does that, and the
//! caller catches the error. Real cancellations wait meanwhile, so that none is taken for ours.
//! The limit is on processor time, so that a busy machine gets the same plans.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::timers::{
    self, ANY_TIMEOUT, HeldSignals, RegisterTimeout, STATEMENT_TIMEOUT, disable_timeout,
    enable_timeout_every, get_timeout_active, get_timeout_indicator, nanoseconds,
};
use super::{interrupts, transaction};

const TICK: Duration = Duration::from_millis(5);
/// How long the work may wait, for a disk or a lock, beyond its allowance.
const MAX_WAIT: Duration = Duration::from_secs(2);

static TIMER: OnceLock<c_int> = OnceLock::new();
/// In nanoseconds of processor time and of the clock. Zero while no limit is running.
static PROCESSOR_DEADLINE: AtomicU64 = AtomicU64::new(0);
static CLOCK_DEADLINE: AtomicU64 = AtomicU64::new(0);
static HAS_STOPPED: AtomicBool = AtomicBool::new(false);

/// Processor time that several pieces of work share.
pub struct TimeAllowance(Cell<Duration>);

impl TimeAllowance {
    pub fn new(time: Duration) -> Self {
        Self(Cell::new(time))
    }

    pub fn is_spent(&self) -> bool {
        self.0.get().is_zero()
    }
}

/// While it lives, cancellations and conflicts with recovery wait.
pub(super) struct TimeLimit<'a> {
    allowance: &'a TimeAllowance,
    _signals: HeldSignals,
    had_statement_timeout: bool,
    has_stopped: bool,
}

impl<'a> TimeLimit<'a> {
    /// `None` if no time is left, or if this is the work of another limit.
    pub fn start(allowance: &'a TimeAllowance) -> Option<Self> {
        if allowance.is_spent() || is_running() {
            return None;
        }
        let limit = Self {
            allowance,
            _signals: HeldSignals::new(&[libc::SIGINT, libc::SIGUSR1]),
            // SAFETY: it reads the timer's state.
            had_statement_timeout: unsafe { get_timeout_active(STATEMENT_TIMEOUT) },
            has_stopped: false,
        };
        interrupts::check();
        Some(limit)
    }

    /// Runs `work`, which raises a cancellation if it takes too long.
    pub fn enforce<R>(&mut self, work: impl FnOnce() -> R) -> R {
        struct Running<'l, 'a>(&'l mut TimeLimit<'a>);
        impl Drop for Running<'_, '_> {
            fn drop(&mut self) {
                self.0.stop_timer();
            }
        }

        let time = self.allowance.0.get();
        let deadline = |clock, time: Duration| nanoseconds(clock) + time.as_nanos() as u64;
        PROCESSOR_DEADLINE.store(deadline(libc::CLOCK_THREAD_CPUTIME_ID, time), Relaxed);
        CLOCK_DEADLINE.store(deadline(libc::CLOCK_MONOTONIC, time + MAX_WAIT), Relaxed);
        let _running = Running(self);
        let first = transaction::now() + TICK.as_micros() as i64;
        // SAFETY: the handler is safe in a signal handler, and `_running` disables it.
        unsafe { enable_timeout_every(timer(), first, TICK.as_millis() as c_int) };
        work()
    }

    fn stop_timer(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { disable_timeout(timer(), false) };
        self.has_stopped = HAS_STOPPED.swap(false, Relaxed);
        if self.has_stopped {
            timers::withdraw_cancellation();
        }
        let now = nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID);
        let left = PROCESSOR_DEADLINE.load(Relaxed).saturating_sub(now);
        self.allowance.0.set(Duration::from_nanos(left));
        CLOCK_DEADLINE.store(0, Relaxed);
    }

    /// Returns whether a cancellation that the work raised was the limit's own.
    pub fn end(self) -> bool {
        // If the statement timed out as well, PostgreSQL has reported our cancellation as that.
        // SAFETY: these read the timer's state.
        let is_statement_timeout = self.had_statement_timeout
            && unsafe {
                !get_timeout_active(STATEMENT_TIMEOUT)
                    && !get_timeout_indicator(STATEMENT_TIMEOUT, false)
            };
        let has_stopped = self.has_stopped;
        drop(self);
        if is_statement_timeout {
            // The signal that has just arrived is that of the timeout already reported.
            timers::withdraw_cancellation();
        }
        has_stopped && !is_statement_timeout
    }
}

/// It may be called in a signal handler.
pub(super) fn is_running() -> bool {
    CLOCK_DEADLINE.load(Relaxed) != 0
}

fn timer() -> c_int {
    // SAFETY: timeouts are initialised before any query runs.
    *TIMER.get_or_init(|| unsafe { RegisterTimeout(ANY_TIMEOUT, tick) })
}

/// Runs in a signal handler.
unsafe extern "C-unwind" fn tick() {
    let is_late = nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID) > PROCESSOR_DEADLINE.load(Relaxed)
        || nanoseconds(libc::CLOCK_MONOTONIC) > CLOCK_DEADLINE.load(Relaxed);
    if (is_late || timers::is_waiting(libc::SIGINT)) && timers::cancel_query() {
        HAS_STOPPED.store(true, Relaxed);
    }
}
