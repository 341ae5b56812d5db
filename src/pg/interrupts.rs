//! Interrupts, and threads that work beside the backend's own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pgrx::{PgSqlErrorCode, pg_sys};

use super::allocator;
use super::errors::Report;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Raises the error of a pending cancellation or a failed allocation, or ends a terminated backend.
#[inline]
pub fn check() {
    pg_sys::check_for_interrupts!();
    if allocator::is_short() {
        out_of_memory();
    }
}

#[cold]
pub fn out_of_memory() -> ! {
    let hint = "Free some memory. For a training, lower code.train_memory or code.train_threads.";
    let code = PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY;
    Report::new(code, "out of memory".to_owned(), Some(hint.to_owned())).raise()
}

/// Whether [`check`] is about to raise an error or end the backend.
pub fn is_stopping() -> bool {
    // SAFETY: signal handlers set these flags, so they are read as volatile.
    unsafe {
        (&raw const pg_sys::QueryCancelPending).read_volatile() != 0
            || (&raw const pg_sys::ProcDiePending).read_volatile() != 0
            || allocator::is_short()
    }
}

/// Sleeps briefly, and then serves interrupts.
pub fn sleep(duration: Duration) {
    std::thread::sleep(duration);
    check();
}

pub fn check_stack_depth() {
    // SAFETY: it compares addresses, and may raise an error.
    unsafe { pg_sys::check_stack_depth() };
}

/// Runs `job` on a rayon pool of its own, which must not call PostgreSQL, while this thread calls
/// `poll` and serves interrupts. `stop` is raised to end the job early. Every thread has ended
/// when this returns or raises an error.
pub fn on_threads<R: Send>(
    threads: usize,
    stop: &AtomicBool,
    job: impl FnOnce() -> R + Send,
    mut poll: impl FnMut(),
) -> std::io::Result<R> {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (sender, receiver) = mpsc::channel::<()>();
    let drive = move || {
        let _hung_up_when_done = sender;
        (rayon::ThreadPoolBuilder::new().num_threads(threads))
            .build_scoped(rayon::ThreadBuilder::run, |pool| {
                // With all alive at once, each gets an arena of the heap. glibc keeps those for the
                // next pool, whose threads can then start even if memory has run out meanwhile.
                pool.broadcast(|_| ());
                pool.install(job)
            })
            .map_err(std::io::Error::other)
    };
    let result = std::thread::scope(|scope| {
        let driver = without_signals(|| std::thread::Builder::new().spawn_scoped(scope, drive))?;
        let stop = StopOnDrop(stop);
        // Ending the backend does not unwind, so the threads are joined before that is served.
        while !is_stopping()
            && receiver.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout)
        {
            poll();
            if !is_stopping() {
                check();
            }
        }
        drop(stop);
        driver
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    check();
    result
}

/// Threads inherit the mask, so that PostgreSQL's handlers only ever run on its own thread.
fn without_signals<R>(spawn: impl FnOnce() -> R) -> R {
    // SAFETY: both sets are initialised before they are read, and the mask is restored.
    unsafe {
        let (mut all, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        // A warm start reads the earlier model's mapping, whose handler must be able to run.
        libc::sigdelset(&mut all, libc::SIGBUS);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        let result = spawn();
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        result
    }
}
