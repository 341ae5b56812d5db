//! A whole statement before and after planning.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Oid};

use super::shape::PlanShape;
use super::{outline, root};
use crate::pg::memory::Arena;
use crate::pg::{compat, list};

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
                std::ptr::null_mut(),
                Some(attachment),
            )))
        })
    }
}

impl<'h> Planned<'h> {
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

    pub fn query_id(self) -> i64 {
        // SAFETY: the handle is valid.
        unsafe { compat::query_id_of_plan(self.0) }
    }

    fn entries(self) -> impl Iterator<Item = &'h pg_sys::RangeTblEntry> {
        // SAFETY: the list holds entries, which last as long as the plan.
        unsafe { list::pointers::<pg_sys::RangeTblEntry>((*self.0).rtable).map(|entry| &*entry) }
    }

    /// The tables and views that it names, and the partitions that it has not pruned.
    pub fn tables(self) -> impl Iterator<Item = Oid> {
        (self.entries().map(|entry| entry.relid)).filter(|&table| table != Oid::INVALID)
    }

    pub fn reads_foreign_table(self) -> bool {
        (self.entries()).any(|entry| entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE)
    }

    pub fn writes(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).commandType != pg_sys::CmdType::CMD_SELECT || (*self.0).hasModifyingCTE }
    }

    pub fn is_parallel(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { (*self.0).parallelModeNeeded }
    }

    pub fn locks_rows(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { !(*self.0).rowMarks.is_null() }
    }

    /// Whether both do the same steps in the same order, whatever their estimates and parameters.
    pub fn is_like(self, other: Planned) -> bool {
        // SAFETY: both handles are valid.
        unsafe { outline::of(self.0) == outline::of(other.0) }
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
