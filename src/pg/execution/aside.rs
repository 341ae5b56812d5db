//! A place to plan and run a statement that is not the user's: a read-only subtransaction that is
//! rolled back, and that statistics and logging extensions do not count.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::time::Duration;

use pgrx::pg_sys::{self, TimestampTz};

use super::deadline;
use crate::pg::subtransaction::Failure;
use crate::pg::timers::{
    disable_timeout, enable_timeout_at, get_timeout_active, get_timeout_finish_time,
    get_timeout_indicator,
};
use crate::pg::{compat, session, transaction};

/// Our own plans have no query id, but the statements inside their functions do. Turned off outright,
/// auto_explain would also forget the user's statement, which it has yet to log.
const OF_NEIGHBOURS: [(&CStr, &CStr); 2] = [
    (c"pg_stat_statements.track", c"none"),
    (c"auto_explain.log_min_duration", c"2147483647"),
];
/// The deadline ends a wait for a lock. A function's warnings are in the log once already.
const OF_TRIAL: [(&CStr, &CStr); 2] = [(c"lock_timeout", c"0"), (c"log_min_messages", c"log")];

thread_local! {
    static IS_OPEN: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// The user has asked for it. It runs as that statement would, under the user's timeouts.
    Asked,
    /// The application must not notice it. It sends no notice, waits for no lock, takes no parallel
    /// worker, and its time does not count towards the user's timeouts.
    Unseen,
}

pub struct Aside {
    pub(super) manner: Manner,
    /// When the user's statement would time out, if that timeout is suspended.
    users_deadline: Option<TimestampTz>,
}

impl Aside {
    #[inline]
    pub(super) fn is_open() -> bool {
        IS_OPEN.get()
    }

    /// The user's cancellation and a conflict with recovery are raised. Any other error is returned.
    pub fn run<R>(manner: Manner, work: impl FnOnce(&Self) -> R) -> Result<R, Failure> {
        if Self::is_open() {
            return Err(Failure::Error(
                "it is part of another comparison".to_owned(),
            ));
        }
        let unseen = (manner == Manner::Unseen).then(Unseen::begin);
        let aside = Self {
            manner,
            users_deadline: unseen.as_ref().and_then(Unseen::earliest_timeout),
        };
        let mut settings = Vec::from(OF_NEIGHBOURS);
        settings.retain(|(name, _)| session::has_setting(name) && session::setting(name) != "-1");
        if unseen.is_some() {
            settings.extend(OF_TRIAL);
        }
        let _open = Open::new();
        deadline::run_stoppable(unseen.is_some(), || {
            // SAFETY: it is the subtransaction's, and is freed only after all that a stopped plan
            // holds has been released. The caller's context is restored then.
            unsafe { pg_sys::CurrentMemoryContext = pg_sys::CurTransactionContext };
            session::with_settings(&settings, || work(&aside))
        })
    }

    /// From now on the work may take so long, but not past the user's timeout.
    pub fn allow(&self, time: Duration) {
        let left = |deadline| Duration::from_micros(0.max(deadline - transaction::now()) as u64);
        deadline::set(Some(time.min(self.users_deadline.map_or(time, left))));
    }
}

struct Open;

impl Open {
    fn new() -> Self {
        IS_OPEN.set(true);
        Self
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        IS_OPEN.set(false);
    }
}

/// `PQcommMethods` of libpq.h, which pgrx does not bind.
#[repr(C)]
#[derive(Clone, Copy)]
struct SendMethods {
    other_methods: [Option<unsafe extern "C-unwind" fn()>; 4],
    put_message: unsafe extern "C-unwind" fn(c_char, *const c_char, usize) -> c_int,
    put_message_without_blocking: Option<unsafe extern "C-unwind" fn()>,
}

unsafe extern "C" {
    static mut PqCommMethods: *const SendMethods;
}

thread_local! {
    static USUAL_METHODS: Cell<*const SendMethods> = const { Cell::new(std::ptr::null()) };
}

/// No setting holds back an `INFO`. A `FATAL` error must still reach the client.
unsafe extern "C-unwind" fn put_all_but_notices(
    kind: c_char,
    message: *const c_char,
    length: usize,
) -> c_int {
    const NOTICE: c_char = b'N' as c_char;
    if kind == NOTICE {
        return 0;
    }
    // SAFETY: the usual methods were saved before this one took their place.
    unsafe { ((*USUAL_METHODS.get()).put_message)(kind, message, length) }
}

/// While it lives, the client gets no notice and the user's clocks stand still. The buffers that are
/// touched meanwhile are taken off the backend's counters, which an enclosing statement reads.
struct Unseen {
    began_at: TimestampTz,
    /// Each with the time at which it was due.
    timeouts: Vec<(c_int, TimestampTz)>,
    buffers: pg_sys::BufferUsage,
    wal: pg_sys::WalUsage,
    /// A rollback ends the report of a `COPY` or the like, in whose trigger the statement has run.
    progress: pg_sys::ProgressCommandType::Type,
    progress_target: pg_sys::Oid,
    _muted: Box<SendMethods>,
}

impl Unseen {
    fn begin() -> Self {
        // SAFETY: only this thread uses the timers, the counters and the methods. `drop` puts those
        // back before the box is freed.
        unsafe {
            let mut timeouts = Vec::new();
            for &id in compat::USERS_TIMEOUTS {
                if get_timeout_active(id) {
                    let due_at = get_timeout_finish_time(id);
                    disable_timeout(id, true);
                    if !get_timeout_indicator(id, false) {
                        timeouts.push((id, due_at));
                    }
                }
            }
            let muted = Box::new(SendMethods {
                put_message: put_all_but_notices,
                ..*PqCommMethods
            });
            USUAL_METHODS.set((&raw mut PqCommMethods).replace(&raw const *muted));
            Self {
                began_at: transaction::now(),
                timeouts,
                buffers: pg_sys::pgBufferUsage,
                wal: pg_sys::pgWalUsage,
                progress: (*pg_sys::MyBEEntry).st_progress_command,
                progress_target: (*pg_sys::MyBEEntry).st_progress_command_target,
                _muted: muted,
            }
        }
    }

    fn earliest_timeout(&self) -> Option<TimestampTz> {
        self.timeouts.iter().map(|&(_, due_at)| due_at).min()
    }
}

impl Drop for Unseen {
    fn drop(&mut self) {
        let elapsed = transaction::now() - self.began_at;
        // SAFETY: this restores what `begin` changed.
        unsafe {
            PqCommMethods = USUAL_METHODS.get();
            (pg_sys::pgBufferUsage, pg_sys::pgWalUsage) = (self.buffers, self.wal);
            if (*pg_sys::MyBEEntry).st_progress_command != self.progress {
                let counters = (*pg_sys::MyBEEntry).st_progress_param;
                pg_sys::pgstat_progress_start_command(self.progress, self.progress_target);
                for (index, value) in (0..).zip(counters) {
                    pg_sys::pgstat_progress_update_param(index, value);
                }
            }
            for &(id, due_at) in &self.timeouts {
                enable_timeout_at(id, due_at + elapsed);
            }
        }
    }
}
