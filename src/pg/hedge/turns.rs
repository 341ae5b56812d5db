//! Runs a hedge's two plans in turns, until one has the wanted rows.

use std::ffi::c_int;
use std::ptr::{null, null_mut};

use code_estimate::{Lane, Race};
use pgrx::pg_sys::{self, CustomScanState, ErrorContextCallback, Plan, TupleTableSlot};

use super::meter::{Gauge, Meter};
use super::runner::{Pending, Runner};
use super::terms::{Counting, Terms};
use super::{raw, stop};

/// The node's state.
#[repr(C)]
pub struct Hedge {
    pub scan: CustomScanState,
    pub tracks: [Track; 2],
    pub race: Race,
    pub terms: Terms,
    pub winner: Option<Lane>,
    /// For `ExecInitNode`.
    pub flags: c_int,
    pub slot: *mut TupleTableSlot,
}

/// A plan, and its turn. It starts with the gauge, by which a meter finds it.
#[repr(C)]
pub struct Track {
    gauge: Gauge,
    hedge: *mut Hedge,
    lane: Lane,
    pub runner: Runner,
    /// Where a meter jumps to, to end the turn.
    exit: Exit,
    /// The gauge's reading when the turn began.
    began_at: u64,
    /// It is stopped inside a meter, further up the stack.
    is_waiting: bool,
    /// Over all runs.
    pub work: u64,
    pub wins: u64,
}

#[derive(Clone, Copy)]
struct Exit {
    jump: cee_scape::SigJmpBuf,
    /// If either differs at a meter, some frame in between expects to clean up after itself.
    error_handler: *mut pg_sys::sigjmp_buf,
    error_context: *mut ErrorContextCallback,
}

impl Track {
    /// # Safety
    /// `hedge` is allocated, and never moves.
    pub unsafe fn new(hedge: *mut Hedge, lane: Lane, plan: *mut Plan, counting: Counting) -> Self {
        Self {
            gauge: Gauge::new(end_turn, counting),
            hedge,
            lane,
            // SAFETY: this only computes an address.
            runner: Runner::new(plan, unsafe { track(hedge, lane) }.cast()),
            exit: Exit {
                jump: null(),
                error_handler: null_mut(),
                error_context: null_mut(),
            },
            began_at: 0,
            is_waiting: false,
            work: 0,
            wins: 0,
        }
    }
}

/// # Safety
/// `hedge` is allocated.
pub unsafe fn track(hedge: *mut Hedge, lane: Lane) -> *mut Track {
    // SAFETY: the caller vouches for it.
    unsafe { &raw mut (*hedge).tracks[lane as usize] }
}

/// Sets a plan up, unless that has been done.
///
/// # Safety
/// The node has begun, that plan is not running, and the current memory context is the query's.
pub unsafe fn initialise(hedge: *mut Hedge, lane: Lane) {
    // SAFETY: the caller vouches for the state. Core finds our children in `custom_ps`.
    unsafe {
        let runner = &raw mut (*track(hedge, lane)).runner;
        if (*runner).state.is_null() {
            (*runner).initialise((*hedge).scan.ss.ps.state, (*hedge).flags);
            (*hedge).scan.custom_ps = raw::lappend((*hedge).scan.custom_ps, (*runner).state.cast());
        }
    }
}

/// Returns the winner, which holds its first rows.
///
/// # Safety
/// The node has begun, has no winner, and the current memory context is the query's.
pub unsafe fn run_race(hedge: *mut Hedge) -> Lane {
    // SAFETY: the caller vouches for the state.
    unsafe {
        (*hedge).race = Race::new((*hedge).terms.budgets);
        let mut lane = Lane::First;
        let winner = loop {
            run_turn(hedge, lane);
            if let Some(winner) = (*hedge).winner {
                break winner;
            }
            lane = lane.other();
        };
        (*track(hedge, winner)).wins += 1;
        (*track(hedge, winner.other())).runner.held.clear();
        winner
    }
}

/// # Safety
/// As for [`initialise`].
unsafe fn run_turn(hedge: *mut Hedge, lane: Lane) {
    // SAFETY: only `end_turn` jumps here, while this frame is live. The frames in between have
    // nothing to drop: ours by this module's rule, and core's as `stop` explains.
    unsafe {
        let (own, memory) = (track(hedge, lane), pg_sys::CurrentMemoryContext);
        initialise(hedge, lane);
        (*own).runner.do_pending();
        cee_scape::call_with_sigsetjmp(false, |jump| {
            (*own).exit = Exit {
                jump,
                error_handler: pg_sys::PG_exception_stack,
                error_context: pg_sys::error_context_stack,
            };
            start_counting(own);
            collect_rows(own);
            stop_counting(own);
            (*hedge).winner = Some(lane);
            0
        });
        raw::switch_to(memory);
    }
}

/// Holding more rows than fit would delay the first of them for no reason: this plan is finding
/// them quickly enough.
///
/// # Safety
/// It is that plan's turn.
unsafe fn collect_rows(own: *mut Track) {
    // SAFETY: the caller vouches for the plan.
    unsafe {
        let (runner, wanted) = (
            &raw mut (*own).runner,
            (*(*own).hedge).terms.wanted_rows as usize,
        );
        while (*runner).held.len() < wanted && !(*runner).held.is_full() {
            let Some(row) = raw::next_row((*runner).state) else {
                (*runner).is_exhausted = true;
                return;
            };
            (*runner).held.push(row);
        }
    }
}

/// # Safety
/// `own` is valid.
unsafe fn start_counting(own: *mut Track) {
    // SAFETY: the caller vouches for it.
    unsafe {
        (*own).runner.restore_parameters();
        (*own).began_at = (*own).gauge.reading();
        if !(*own).runner.has_workers {
            let turn = (*(*own).hedge).race.turn((*own).lane);
            (*own).gauge.limit = (*own).began_at.saturating_add(turn);
        }
    }
}

/// # Safety
/// `own` is valid.
unsafe fn stop_counting(own: *mut Track) {
    // SAFETY: the caller vouches for it.
    unsafe {
        let work = (*own).gauge.reading().saturating_sub((*own).began_at);
        (*(*own).hedge).race.spend((*own).lane, work);
        (*own).work += work;
        (*own).gauge.limit = Gauge::NO_LIMIT;
        (*own).runner.save_parameters();
    }
}

/// A meter's callback. It returns only if its plan is to go on.
///
/// # Safety
/// The meter's plan has called it, in its turn.
unsafe fn end_turn(meter: *mut Meter) {
    // SAFETY: a gauge has a limit only during its plan's turn, so `exit` is a live frame's.
    unsafe {
        let own = (*meter).gauge.cast::<Track>();
        let (hedge, lane, exit) = ((*own).hedge, (*own).lane, (*own).exit);
        let (error_handler, error_context) =
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        if error_handler != exit.error_handler || error_context != exit.error_context {
            return;
        }
        // Once would not matter, but this plan is run for each outer row.
        if !(*(*hedge).scan.ss.ps.plan).extParam.is_null() && stop::would_leak(meter) {
            return;
        }
        stop_counting(own);
        stop::stop_clocks(meter);
        if stop::is_resumable(meter) {
            cee_scape::siglongjmp(exit.jump, 1);
        }

        if !(*track(hedge, lane.other())).is_waiting {
            let memory = raw::switch_to((*(*hedge).scan.ss.ps.state).es_query_cxt);
            (*own).is_waiting = true;
            run_turn(hedge, lane.other());
            (*own).is_waiting = false;
            raw::switch_to(memory);
            if (*hedge).winner.is_none() {
                stop::start_clocks(meter);
                start_counting(own);
                return;
            }
        }

        (*own).runner.held.clear();
        (*own).runner.pending = Pending::Restart(meter);
        (*hedge).race.lose_progress(lane);
        cee_scape::siglongjmp(exit.jump, 1);
    }
}
