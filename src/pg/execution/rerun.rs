//! Plans, explains and runs a statement inside an [`Aside`].

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::time::Instant;

use code_verdict::{Run, Side};
use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt, Query, QueryDesc, QueryEnvironment};

use super::aside::{Aside, Manner};
use super::effects;
use super::mark::Mark;
use crate::pg::planner::Planned;
use crate::pg::work::{self, Counters};
use crate::pg::{compat, text, timers};

thread_local! {
    /// The text of the statement that is being planned here, and for whom.
    static WANTED: Cell<Option<(*const c_char, Side)>> = const { Cell::new(None) };
}

/// The side that a [`Rerun`] wants, if this planning is its own. Another extension's hook may have
/// planned something else on the way, and the planner may run functions that do.
#[inline]
pub(super) fn take_wanted_side(text: *const c_char) -> Option<Side> {
    let (_, side) = WANTED.get().filter(|&(own, _)| own == text)?;
    WANTED.set(None);
    Some(side)
}

/// A rewritten query, with all that it takes to run it under the active snapshot.
#[derive(Clone, Copy)]
pub struct Rerun<'a> {
    pub(in crate::pg) query: *mut Query,
    pub(in crate::pg) text: &'a CStr,
    pub(in crate::pg) options: c_int,
    pub(in crate::pg) values: ParamListInfo,
    /// Whether the planner sees the values.
    pub(in crate::pg) is_custom: bool,
    pub(in crate::pg) environment: *mut QueryEnvironment,
    /// Or 0 for all.
    pub(in crate::pg) wanted_rows: u64,
}

/// It lasts as long as the aside in which it was made.
pub struct Plan<'a> {
    statement: *mut PlannedStmt,
    rerun: Rerun<'a>,
    manner: Manner,
    _aside: PhantomData<&'a Aside>,
}

/// What a run has used, even if it was stopped.
#[derive(Clone, Copy, Default)]
pub struct Measured {
    pub run: Run,
    pub buffers: i64,
    pub processor_ms: f64,
}

impl<'a> Rerun<'a> {
    pub fn calls_volatile_function(&self) -> bool {
        // SAFETY: it is a query, which the walker descends into.
        unsafe { pg_sys::contain_volatile_functions(self.query.cast()) }
    }

    /// The name of a function that it calls, and whose effects a rollback would not undo.
    pub fn lasting_call(&self) -> Option<String> {
        // SAFETY: the query is analysed.
        unsafe { effects::first_lasting_call(self.query) }
    }

    pub fn plan(self, aside: &'a Aside, side: Side) -> Plan<'a> {
        struct Wanted;
        impl Drop for Wanted {
            fn drop(&mut self) {
                WANTED.set(None);
            }
        }

        WANTED.set(Some((self.text.as_ptr(), side)));
        let _wanted = Wanted;
        let values = if self.is_custom {
            self.values
        } else {
            null_mut()
        };
        // SAFETY: the planner gets a copy of the query, whose relations are locked.
        let statement = unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast::<Query>();
            // So that no extension counts this plan as the user's.
            (*query).queryId = 0;
            pg_sys::planner(query, self.text.as_ptr(), self.options, values)
        };
        // SAFETY: it has just been made of this query.
        unsafe { self.with_plan(aside, statement) }
    }

    /// # Safety
    /// `statement` is a plan of this query, and lasts for `'a`.
    pub(super) unsafe fn with_plan(
        self,
        aside: &'a Aside,
        statement: *mut PlannedStmt,
    ) -> Plan<'a> {
        // SAFETY: the copy is shallow, and only its own fields are ever changed.
        let statement = unsafe {
            let copy = pg_sys::palloc(size_of::<PlannedStmt>()).cast::<PlannedStmt>();
            copy.write(PlannedStmt {
                queryId: 0,
                ..*statement
            });
            copy
        };
        Plan {
            statement,
            rerun: self,
            manner: aside.manner,
            _aside: PhantomData,
        }
    }
}

impl Plan<'_> {
    pub fn planned(&self) -> Planned<'_> {
        // SAFETY: it lasts as long as `self`.
        unsafe { Planned::new(self.statement) }
    }

    /// Whether a model has had a say in it.
    pub fn is_served(&self) -> bool {
        // SAFETY: the plan is valid.
        unsafe { Mark::of(self.statement) }.is_some_and(|mark| mark.side == Side::Code)
    }

    /// It checks the user's privileges, as `EXPLAIN` does.
    fn start(&self, flags: u32, instrument: pg_sys::InstrumentOption::Type) -> *mut QueryDesc {
        // SAFETY: the plan's relations are locked, and a statement is running, with its snapshot.
        unsafe {
            let descriptor = pg_sys::CreateQueryDesc(
                self.statement,
                self.rerun.text.as_ptr(),
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                pg_sys::None_Receiver,
                self.rerun.values,
                self.rerun.environment,
                instrument as c_int,
            );
            pg_sys::ExecutorStart(descriptor, flags as c_int);
            descriptor
        }
    }

    /// As `EXPLAIN` prints it.
    pub fn explain(&self) -> String {
        let descriptor = self.start(pg_sys::EXEC_FLAG_EXPLAIN_ONLY, 0);
        // SAFETY: this is the sequence of `ExplainOnePlan`.
        let text = unsafe {
            let state = pg_sys::NewExplainState();
            pg_sys::ExplainPrintPlan(state, descriptor);
            pg_sys::ExecutorEnd(descriptor);
            pg_sys::FreeQueryDesc(descriptor);
            text::from_server((*(*state).str_).data)
        };
        text.trim_end().to_owned()
    }

    /// Discards the rows. `measured` is filled in even if an error or the deadline ends the run.
    pub fn run(&self, measured: &mut Measured) {
        if self.manner == Manner::Unseen {
            // SAFETY: the copy is ours. A Gather then runs its input itself, and nothing is
            // compiled, which could not be stopped.
            unsafe {
                (
                    (*self.statement).parallelModeNeeded,
                    (*self.statement).jitFlags,
                ) = (false, 0)
            };
        }
        let mut stopwatch = Stopwatch::start(measured);
        let descriptor = self.start(0, pg_sys::InstrumentOption::INSTRUMENT_ROWS);
        // SAFETY: this is the sequence of `ExplainOnePlan`. The counters are read before the
        // executor's memory is freed: here, or after an error by the rollback.
        unsafe {
            stopwatch.counters = Counters::of((*descriptor).planstate);
            compat::executor::run(descriptor, self.rerun.wanted_rows);
            drop(stopwatch);
            pg_sys::ExecutorFinish(descriptor);
            pg_sys::ExecutorEnd(descriptor);
            pg_sys::FreeQueryDesc(descriptor);
        }
    }
}

struct Stopwatch<'a> {
    measured: &'a mut Measured,
    counters: Counters,
    began_at: Instant,
    processor_time: u64,
    buffers: i64,
}

fn processor_time() -> u64 {
    timers::nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID)
}

impl<'a> Stopwatch<'a> {
    fn start(measured: &'a mut Measured) -> Self {
        Self {
            measured,
            counters: Counters::default(),
            began_at: Instant::now(),
            processor_time: processor_time(),
            buffers: work::buffers(),
        }
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        let buffers = work::buffers() - self.buffers;
        *self.measured = Measured {
            run: Run {
                // SAFETY: see `Plan::run`.
                work: unsafe { self.counters.rows() } + buffers as f64,
                ms: 1e3 * self.began_at.elapsed().as_secs_f64(),
            },
            buffers,
            processor_ms: (processor_time() - self.processor_time) as f64 / 1e6,
        };
    }
}
