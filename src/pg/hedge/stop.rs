//! What it means for core's nodes that a plan is stopped at a meter.
//!
//! Each node above the meter is then in a call for its input's next row. It holds no lightweight
//! lock there, and its state leads to all that it has pinned or opened, so `ExecEndNode` can end
//! it. Check this file against `src/backend/executor/` for each new major version.

use pgrx::pg_sys::{self, NodeTag::*, PlanState};

use super::meter::{self, Meter};
use super::raw;
use crate::pg::{compat, infallible, list};

/// Calls `visit` for each input that may be stopped while `node` waits for it. Any other kind of
/// node is stopped only between its own rows.
///
/// # Safety
/// `node` is initialised.
pub unsafe fn for_each_input(node: *mut PlanState, mut visit: impl FnMut(*mut PlanState)) {
    // SAFETY: the tag names the struct, and each array has as many nodes as it says.
    unsafe {
        let mut visit_all = |inputs: *const *mut PlanState, count: i32| {
            for position in 0..count as usize {
                if !(*inputs.add(position)).is_null() {
                    visit(*inputs.add(position));
                }
            }
        };
        match (*node).type_ {
            T_AggState
            | T_GroupState
            | T_HashJoinState
            | T_HashState
            | T_IncrementalSortState
            | T_LimitState
            | T_MaterialState
            | T_MemoizeState
            | T_MergeJoinState
            | T_NestLoopState
            | T_ProjectSetState
            | T_ResultState
            | T_SortState
            | T_UniqueState => visit_all([(*node).lefttree, (*node).righttree].as_ptr(), 2),
            T_AppendState => {
                let append = node.cast::<pg_sys::AppendState>();
                visit_all((*append).appendplans, (*append).as_nplans);
            }
            T_MergeAppendState => {
                let merge = node.cast::<pg_sys::MergeAppendState>();
                visit_all((*merge).mergeplans, (*merge).ms_nplans);
            }
            T_SubqueryScanState => {
                visit_all(&(*node.cast::<pg_sys::SubqueryScanState>()).subplan, 1);
            }
            _ => {}
        }
    }
}

/// Whether `node` may give, in one run of `plan`, what it has read in an earlier one.
///
/// # Safety
/// `node` is initialised, and part of `plan`.
pub unsafe fn may_keep_rows(node: *mut PlanState, plan: *mut pg_sys::Plan) -> bool {
    // SAFETY: the caller vouches for both.
    unsafe {
        match (*node).type_ {
            T_MemoizeState => !(*plan).extParam.is_null(),
            T_AggState | T_HashState | T_MaterialState | T_SortState => {
                !infallible::bms_is_subset((*plan).extParam, (*(*node).plan).extParam)
            }
            _ => false,
        }
    }
}

/// Whether a rescan from here would leave memory behind: it does not free the buffers of a hash
/// aggregate's open files.
///
/// # Safety
/// The plan is running, and has called `meter`.
pub unsafe fn would_leak(meter: *mut Meter) -> bool {
    // SAFETY: the tag names the struct.
    unsafe {
        meter::upwards((*meter).parent).any(|above| {
            let node = (*above).node;
            (*node).type_ == T_AggState && !(*node.cast::<pg_sys::AggState>()).hash_spills.is_null()
        })
    }
}

/// Whether the plan goes on exactly where it was, if its frames are given up and it is called again.
///
/// # Safety
/// The plan is stopped at `meter`.
pub unsafe fn is_resumable(meter: *mut Meter) -> bool {
    // SAFETY: the tag names the struct.
    unsafe {
        meter::upwards((*meter).parent).all(|above| {
            let node = (*above).node;
            match (*node).type_ {
                // Each of these changes its state only after its input has returned.
                T_AppendState | T_HashJoinState | T_LimitState | T_MaterialState
                | T_MemoizeState | T_MergeJoinState | T_NestLoopState | T_ProjectSetState
                | T_ResultState | T_SubqueryScanState | T_UniqueState => true,
                T_MergeAppendState => (*node.cast::<pg_sys::MergeAppendState>()).ms_initialized,
                _ => false,
            }
        })
    }
}

/// Has the next rescan discard whatever the nodes above `meter` have built from a part of their
/// input.
///
/// # Safety
/// The plan was stopped at `meter`, has not run since, and is rescanned before it does. The current
/// memory context is the query's.
pub unsafe fn discard_partial_state(meter: *mut Meter) {
    // SAFETY: the tag names the struct.
    unsafe {
        // A node keeps nothing over a rescan if a parameter of its input has changed. This number
        // is that of no parameter.
        let statement = (*(*(*meter).node).state).es_plannedstmt;
        let unused_parameter = list::integers((*statement).paramExecTypes).count() as i32;
        for above in meter::upwards(meter) {
            let node = (*above).node;
            (*node).chgParam = raw::bms_add_member((*node).chgParam, unused_parameter);
        }
        for above in meter::upwards((*meter).parent) {
            let node = (*above).node;
            match (*node).type_ {
                // These two take "not done" to mean "not begun", and would skip the rescan.
                T_SortState => (*node.cast::<pg_sys::SortState>()).sort_Done = true,
                T_AggState => {
                    let aggregate = node.cast::<pg_sys::AggState>();
                    (*aggregate).table_filled = true;
                    compat::forget_last_distinct_values(aggregate);
                }
                T_IncrementalSortState => finish_batch(node.cast()),
                _ => {}
            }
        }
    }
}

/// A bounded sort reverses its keys while it reads, and a rescan would leave them so.
///
/// # Safety
/// `node` was stopped while it read a batch.
unsafe fn finish_batch(node: *mut pg_sys::IncrementalSortState) {
    use pg_sys::IncrementalSortExecutionStatus::INCSORT_LOADFULLSORT;
    // SAFETY: the status says which of the two sorts is taking rows.
    unsafe {
        raw::tuplesort_performsort(if (*node).execution_status == INCSORT_LOADFULLSORT {
            (*node).fullsort_state
        } else {
            (*node).prefixsort_state
        });
    }
}

/// Keeps `EXPLAIN ANALYZE` from charging these nodes for what runs next.
///
/// # Safety
/// The plan is running, and has called `meter`.
pub unsafe fn stop_clocks(meter: *mut Meter) {
    // SAFETY: each of these nodes is in a call, so its clock has been started.
    unsafe {
        for above in meter::upwards(meter) {
            let instrument = (*(*above).node).instrument;
            if !instrument.is_null() {
                raw::InstrStopNode(instrument, 0.0);
            }
        }
    }
}

/// # Safety
/// They were stopped, and `meter` is about to return.
pub unsafe fn start_clocks(meter: *mut Meter) {
    // SAFETY: the caller vouches for the meter.
    unsafe {
        for above in meter::upwards(meter) {
            let instrument = (*(*above).node).instrument;
            if !instrument.is_null() {
                raw::InstrStartNode(instrument);
            }
        }
    }
}
