//! What it takes to stop work with a timer: core's timeouts, its signals, and its cancellation.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, TimestampTz};

// From timeout.h and pqsignal.h, which pgrx does not bind. None of them raises an error.
unsafe extern "C-unwind" {
    static mut UnBlockSig: libc::sigset_t;
    pub fn RegisterTimeout(id: c_int, handler: unsafe extern "C-unwind" fn()) -> c_int;
    pub fn enable_timeout_at(id: c_int, time: TimestampTz);
    pub fn enable_timeout_every(id: c_int, first: TimestampTz, milliseconds: c_int);
    pub fn disable_timeout(id: c_int, keep_indicator: bool);
    pub fn get_timeout_active(id: c_int) -> bool;
    pub fn get_timeout_finish_time(id: c_int) -> TimestampTz;
    pub fn get_timeout_indicator(id: c_int, reset: bool) -> bool;
}

pub const STATEMENT_TIMEOUT: c_int = 3;
/// Any number from `USER_TIMEOUT` up asks for a free one.
pub const ANY_TIMEOUT: c_int = 100;

/// While it lives, some signals wait.
pub struct HeldSignals {
    usual_mask: libc::sigset_t,
}

impl HeldSignals {
    pub fn new(signals: &[c_int]) -> Self {
        // SAFETY: only this thread uses the mask, which `drop` restores. A rollback sets the
        // signal mask to `UnBlockSig`, so that is where the signals must be added.
        unsafe {
            let usual_mask = UnBlockSig;
            for &signal in signals {
                libc::sigaddset(&raw mut UnBlockSig, signal);
            }
            libc::pthread_sigmask(libc::SIG_SETMASK, &raw const UnBlockSig, null_mut());
            Self { usual_mask }
        }
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        keep_pace_with_recovery();
        // SAFETY: this restores what `new` changed.
        unsafe {
            UnBlockSig = self.usual_mask;
            libc::pthread_sigmask(libc::SIG_SETMASK, &self.usual_mask, null_mut());
        }
    }
}

/// If a conflict with recovery has been held, waits until it is signalled again.
///
/// Recovery repeats its signal every 5 ms. Before PostgreSQL 17, one that arrives while the error is
/// being reported ends the connection. Just after a signal, there are a whole 5 ms for that.
fn keep_pace_with_recovery() {
    const TWO_INTERVALS: libc::timespec = libc::timespec {
        tv_sec: 0,
        tv_nsec: 10_000_000,
    };
    // SAFETY: a backend has a process entry. The signal is held, and its reasons are in shared
    // memory, so nothing is lost by taking it and raising it again.
    unsafe {
        let is_in_conflict = (&raw const (*pg_sys::MyProc).recoveryConflictPending).read_volatile();
        if !is_in_conflict || !is_waiting(libc::SIGUSR1) {
            return;
        }
        // A timer must not cut the wait short.
        let (mut all, mut mask, mut conflict) = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut mask);
        libc::sigemptyset(&mut conflict);
        libc::sigaddset(&mut conflict, libc::SIGUSR1);
        // The first call takes the signal that was held.
        libc::sigtimedwait(&conflict, null_mut(), &TWO_INTERVALS);
        libc::sigtimedwait(&conflict, null_mut(), &TWO_INTERVALS);
        libc::raise(libc::SIGUSR1);
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, null_mut());
    }
}

/// Whether a signal that is held has arrived. It may be called in a signal handler.
pub fn is_waiting(signal: c_int) -> bool {
    // SAFETY: the set is filled before it is read.
    unsafe {
        let mut waiting = std::mem::zeroed();
        libc::sigpending(&mut waiting);
        libc::sigismember(&waiting, signal) == 1
    }
}

/// Has the next check for interrupts raise a cancellation. Returns false if it would have anyway.
/// It may be called in a signal handler.
pub fn cancel_query() -> bool {
    // SAFETY: core's own handler sets the same flags.
    unsafe {
        if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
            return false;
        }
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
    true
}

/// The caller knows that any pending cancellation is its own, or has been reported already.
pub fn withdraw_cancellation() {
    // SAFETY: signal handlers set the flag, so it is written as volatile.
    unsafe { (&raw mut pg_sys::QueryCancelPending).write_volatile(0) };
}

pub fn nanoseconds(clock: libc::clockid_t) -> u64 {
    // SAFETY: it fills the struct, for which zeros are valid too.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}
