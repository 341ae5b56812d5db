//! The executor's callbacks for a hedge.

use std::ffi::{CStr, c_int};
use std::ptr::{null, null_mut};

use code_estimate::{Lane, Race};
use pgrx::pg_sys::{
    self, CustomExecMethods, CustomScan, CustomScanState, EState, ExplainState, List, NodeTag,
    TupleTableSlot,
};

use super::raw;
use super::terms::Terms;
use super::turns::{self, Hedge, Track};
use crate::pg::list;

pub const NAME: &CStr = c"Hedge";

const METHODS: &CustomExecMethods = &CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next_row),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: Some(explain),
};

pub unsafe extern "C-unwind" fn create_state(plan: *mut CustomScan) -> *mut pg_sys::Node {
    // SAFETY: the plan is a hedge's, so it has two children. All of the chunk is written.
    unsafe {
        let (hedge, terms) = (
            raw::palloc(size_of::<Hedge>()).cast::<Hedge>(),
            Terms::of(plan),
        );
        let child = |lane| (*(*(*plan).custom_plans).elements.add(lane as usize)).ptr_value;
        hedge.write(Hedge {
            scan: CustomScanState {
                methods: METHODS,
                ..CustomScanState::default()
            },
            tracks: Lane::BOTH
                .map(|lane| Track::new(hedge, lane, child(lane).cast(), terms.counting)),
            race: Race::new(terms.budgets),
            terms,
            winner: None,
            flags: 0,
            slot: null_mut(),
        });
        (*hedge).scan.ss.ps.type_ = NodeTag::T_CustomScanState;
        hedge.cast()
    }
}

/// Whether other statements may run before this one ends. They could drop an index that only the
/// second plan uses, or change the user whose privileges it is checked with.
fn is_in_cursor() -> bool {
    // SAFETY: the portal is null or running, and has a name.
    unsafe { pg_sys::ActivePortal.as_ref() }
        .is_some_and(|portal| portal.visible && unsafe { *portal.name } != 0)
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut EState, flags: c_int) {
    let hedge = node.cast::<Hedge>();
    // SAFETY: the arguments are the executor's, whose memory is current.
    unsafe {
        let own = &raw mut (*node).ss.ps;
        (*hedge).flags = flags;
        (*hedge).slot = raw::ExecInitExtraTupleSlot(
            estate,
            (*own).ps_ResultTupleDesc,
            &raw const pg_sys::TTSOpsMinimalTuple,
        );
        // We give that slot or the winner's own, as it comes: the columns are the same.
        ((*own).resultopsset, (*own).resultopsfixed) = (true, false);

        turns::initialise(hedge, Lane::First);
        // Most runs never need the second plan, and setting it up takes as long as a short page.
        let is_explained =
            flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY != 0 || (*estate).es_instrument != 0;
        if is_explained || is_in_cursor() {
            turns::initialise(hedge, Lane::Second);
        }
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut CustomScanState) -> *mut TupleTableSlot {
    let hedge = node.cast::<Hedge>();
    // SAFETY: the node has begun, and the query's memory outlasts it.
    unsafe {
        let estate = (*node).ss.ps.state;
        let memory = raw::switch_to((*estate).es_query_cxt);
        // To recheck a row that was updated meanwhile, each scan gives one row, and only once.
        if !(*estate).es_epq_active.is_null() {
            (*hedge).winner = Some(Lane::First);
        }
        let winner = match (*hedge).winner {
            Some(winner) => winner,
            None => turns::run_race(hedge),
        };
        let row = row_of(hedge, winner);
        raw::switch_to(memory);
        row
    }
}

/// # Safety
/// That plan has won, and the current memory context is the query's.
unsafe fn row_of(hedge: *mut Hedge, winner: Lane) -> *mut TupleTableSlot {
    // SAFETY: the caller vouches for the state.
    unsafe {
        let runner = &raw mut (*turns::track(hedge, winner)).runner;
        if let Some(tuple) = (*runner).held.pop() {
            return raw::ExecStoreMinimalTuple(tuple, (*hedge).slot, false);
        }
        if (*runner).is_exhausted {
            return null_mut();
        }
        (*runner).do_pending();
        // This hedge may be part of both plans of another, which then share its parameters.
        (*runner).restore_parameters();
        let row = raw::next_row((*runner).state);
        (*runner).save_parameters();
        (*runner).is_exhausted = row.is_none();
        row.unwrap_or(null_mut())
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    let hedge = node.cast::<Hedge>();
    // SAFETY: the node has begun, and neither plan is running.
    unsafe {
        // It may hold a row that is about to be freed.
        raw::clear_slot((*hedge).slot);
        let changed = (*node).ss.ps.chgParam;
        // With the same parameters the rows must be the same, and the other plan may break ties in
        // another way.
        if !changed.is_null() {
            (*hedge).winner = None;
            // A plan that was set up later would not hear of this change, and read a stale CTE.
            let memory = raw::switch_to((*(*node).ss.ps.state).es_query_cxt);
            turns::initialise(hedge, Lane::Second);
            raw::switch_to(memory);
        }
        for lane in Lane::BOTH {
            let runner = &mut (*turns::track(hedge, lane)).runner;
            runner.rewind();
            if !changed.is_null() {
                raw::UpdateChangedParamSet(runner.state, changed);
            }
        }
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the list holds the plans that were initialised.
    unsafe {
        for state in list::pointers((*node).custom_ps) {
            raw::ExecEndNode(state);
        }
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _ancestors: *mut List,
    state: *mut ExplainState,
) {
    // SAFETY: the arguments are EXPLAIN's, and the labels are static.
    unsafe {
        let show = |label: &CStr, value| {
            raw::ExplainPropertyUInteger(label.as_ptr(), null(), value, state);
        };
        if (*state).costs {
            show(c"Budget", (*node.cast::<Hedge>()).terms.budgets.opening);
        }
        if (*state).analyze {
            let [first, second] = &(*node.cast::<Hedge>()).tracks;
            show(c"First Plan Wins", first.wins);
            show(c"Second Plan Wins", second.wins);
            show(c"First Plan Work", first.work);
            show(c"Second Plan Work", second.work);
        }
    }
}
