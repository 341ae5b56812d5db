//! One of a hedge's two plans.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, EState, List, NodeTag, ParamExecData, Plan, PlanState};

use super::held_rows::HeldRows;
use super::meter::{self, Gauge, Meter};
use super::terms::Counting;
use super::{raw, stop};
use crate::pg::list;

/// What must happen before a plan is next called.
#[derive(Clone, Copy)]
pub enum Pending {
    Nothing,
    Rescan,
    /// It was stopped at this meter, and cannot go on from there.
    Restart(*mut Meter),
}

/// A parameter that one of the plan's nested loops sets. Both plans use the same one for a
/// `LATERAL` subquery.
struct LoopParameter {
    current: *mut ParamExecData,
    saved: ParamExecData,
}

pub struct Runner {
    plan: *mut Plan,
    /// Null until it is needed.
    pub state: *mut PlanState,
    pub gauge: *mut Gauge,
    pub held: HeldRows,
    pub pending: Pending,
    /// It has said that it has no more rows, and must not be asked again.
    pub is_exhausted: bool,
    /// Parallel workers cannot be paused, so such a plan runs to its end once it has begun.
    pub has_workers: bool,
    parameters: *mut List,
}

impl Runner {
    pub fn new(plan: *mut Plan, gauge: *mut Gauge) -> Self {
        Self {
            plan,
            state: null_mut(),
            gauge,
            held: HeldRows::EMPTY,
            pending: Pending::Nothing,
            is_exhausted: false,
            has_workers: false,
            parameters: null_mut(),
        }
    }

    /// # Safety
    /// It is not initialised, and the current memory context is that of `estate`.
    pub unsafe fn initialise(&mut self, estate: *mut EState, flags: c_int) {
        // SAFETY: the plan is part of the statement that `estate` runs.
        unsafe {
            self.state = raw::ExecInitNode(self.plan, estate, flags);
            self.attach_meters(self.state, null_mut());
        }
    }

    /// # Safety
    /// As for [`meter::attach`].
    unsafe fn attach_meters(&mut self, node: *mut PlanState, parent: *mut Meter) {
        // SAFETY: the tag names the struct, and the executor has a place for each parameter.
        unsafe {
            raw::check_stack_depth();
            match (*node).type_ {
                NodeTag::T_GatherState | NodeTag::T_GatherMergeState => self.has_workers = true,
                NodeTag::T_NestLoopState => {
                    let parameters = (*(*node).plan.cast::<pg_sys::NestLoop>()).nestParams;
                    for parameter in list::pointers::<pg_sys::NestLoopParam>(parameters) {
                        let all = (*(*node).state).es_param_exec_vals;
                        let parameter = raw::allocate(LoopParameter {
                            current: all.add((*parameter).paramno as usize),
                            saved: ParamExecData::default(),
                        });
                        self.parameters = raw::lappend(self.parameters, parameter.cast());
                    }
                }
                _ => {}
            }
            let meter = meter::attach(node, parent, self.gauge);
            let is_reproducible = (*self.gauge).counting == Counting::Reproducible;
            if !(is_reproducible && stop::may_keep_rows(node, self.plan)) {
                stop::for_each_input(node, |input| self.attach_meters(input, meter));
            }
        }
    }

    /// Before the other plan runs.
    pub fn save_parameters(&mut self) {
        // SAFETY: the list holds our records, which point into the executor's array.
        unsafe {
            for parameter in list::pointers::<LoopParameter>(self.parameters) {
                (*parameter).saved = *(*parameter).current;
            }
        }
    }

    /// A saved value points into a row of this plan, which has not moved since.
    pub fn restore_parameters(&mut self) {
        // SAFETY: as above. A loop that has not begun sets its parameters before they are read.
        unsafe {
            for parameter in list::pointers::<LoopParameter>(self.parameters) {
                *(*parameter).current = (*parameter).saved;
            }
        }
    }

    /// Forgets the rows, and has the plan start again when it is next needed.
    pub fn rewind(&mut self) {
        self.held.clear();
        self.is_exhausted = false;
        if !self.state.is_null() && matches!(self.pending, Pending::Nothing) {
            self.pending = Pending::Rescan;
        }
    }

    /// # Safety
    /// It is initialised, is not running, and the current memory context is the query's.
    pub unsafe fn do_pending(&mut self) {
        // SAFETY: the caller vouches for the plan. A rescan reads no row, so it calls no meter.
        unsafe {
            match std::mem::replace(&mut self.pending, Pending::Nothing) {
                Pending::Nothing => {}
                Pending::Rescan => raw::ExecReScan(self.state),
                Pending::Restart(meter) => {
                    stop::discard_partial_state(meter);
                    raw::ExecReScan(self.state);
                }
            }
        }
    }
}
