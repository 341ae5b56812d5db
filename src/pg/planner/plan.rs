//! A whole statement before and after planning.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::marker::PhantomData;

use pgrx::pg_sys;

use super::root;
use super::shape::PlanShape;
use crate::pg::list;
use crate::pg::memory::Arena;

/// A copy of a query that the planner has not changed.
pub struct Unplanned<'h> {
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    /// Holds the query.
    _memory: Arena,
    _text: PhantomData<&'h c_char>,
}

#[derive(Clone, Copy)]
pub struct Planned<'h>(
    *mut pg_sys::PlannedStmt,
    PhantomData<&'h pg_sys::PlannedStmt>,
);

impl Unplanned<'_> {
    /// # Safety
    /// `query` is rewritten, its relations are locked, and `text` lasts as long as the result.
    pub(in crate::pg) unsafe fn copy(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
    ) -> Self {
        let memory = Arena::new();
        // SAFETY: the caller vouches for the query, and only the copy is changed.
        let query = memory.run(|| unsafe {
            let copy = pg_sys::copyObjectImpl(query.cast()).cast::<pg_sys::Query>();
            // So that pg_stat_statements does not count our plans as the user's.
            (*copy).queryId = 0;
            copy
        });
        Self {
            query,
            text,
            options,
            _memory: memory,
            _text: PhantomData,
        }
    }

    /// Plans it once more, and lends the plan to `read`. The hooks find `attachment` through
    /// `Root::attachment`.
    pub fn plan<R>(&self, attachment: &dyn Any, read: impl FnOnce(Planned) -> R) -> R {
        // SAFETY: the planner gets a copy, and the plan lasts as long as the arena.
        Arena::new().run(|| unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            read(Planned::new(root::plan(
                query,
                self.text,
                self.options,
                Some(attachment),
            )))
        })
    }
}

impl Planned<'_> {
    /// # Safety
    /// `planned` is the planner's result, and lasts as long as the handle.
    pub(in crate::pg) unsafe fn new(planned: *mut pg_sys::PlannedStmt) -> Self {
        Self(planned, PhantomData)
    }

    /// The entries in its range table, one for each partition too.
    pub fn relations(self) -> usize {
        // SAFETY: it is a list.
        unsafe { list::pointers::<pg_sys::RangeTblEntry>((*self.0).rtable) }.len()
    }

    pub fn cost(self) -> f64 {
        // SAFETY: a planned statement has a plan.
        unsafe { (*(*self.0).planTree).total_cost }
    }

    /// This is what the plan cache compares with the custom plans' costs.
    pub fn set_cost(self, cost: f64) {
        // SAFETY: nothing that runs the plan reads its cost.
        let plan = unsafe { &mut *(*self.0).planTree };
        (plan.startup_cost, plan.total_cost) = (plan.startup_cost.min(cost), cost);
    }

    pub fn shape(self) -> PlanShape {
        // SAFETY: the list holds plans or nulls.
        unsafe {
            let subplans = list::pointers((*self.0).subplans);
            PlanShape::of(subplans.chain([(*self.0).planTree]).collect())
        }
    }
}
