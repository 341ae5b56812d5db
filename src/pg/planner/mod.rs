//! The planner's structures as small `Copy` handles.
//!
//! A handle is made from a hook's argument and points into the planner's memory. It may be kept
//! only in state that [`Root::on_end`] discards. Core frees a relation sooner only when it removes
//! a join, so a [`Rel`] is not kept from before paths are built.

mod clause;
mod index;
mod paths;
mod rel;

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};
use pgrx::{PgBox, PgMemoryContexts};

pub use clause::{Bound, Clause};
pub use index::{IndexCosting, IndexScan, RunCosting};
pub use rel::{EntryId, Rel};

use super::expr::Expr;
use super::list;

/// The state of planning one query level.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(*mut pg_sys::PlannerInfo);

/// Marks one run of the planner, so that the hooks can tell it from runs nested in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket(pg_sys::ParamListInfo);

impl Ticket {
    /// An empty parameter list, which the planner passes along and has no use for.
    pub fn new() -> Self {
        // SAFETY: it only allocates.
        Self(unsafe { pg_sys::makeParamList(0) })
    }

    pub(super) fn parameters(self) -> pg_sys::ParamListInfo {
        self.0
    }
}

impl Root {
    /// # Safety
    /// `root` is the planner's.
    pub(super) unsafe fn new(root: *mut pg_sys::PlannerInfo) -> Self {
        Self(root)
    }

    /// Just enough state to fold constants in `query`, as core sets up for CLUSTER.
    ///
    /// # Safety
    /// `query` is valid.
    pub(super) unsafe fn standalone(query: *mut pg_sys::Query) -> Self {
        // SAFETY: zeroed nodes are valid, as makeNode's are.
        unsafe {
            let mut root = PgBox::<pg_sys::PlannerInfo>::alloc_node(NodeTag::T_PlannerInfo);
            root.glob =
                PgBox::<pg_sys::PlannerGlobal>::alloc_node(NodeTag::T_PlannerGlobal).into_pg();
            root.parse = query;
            root.planner_cxt = pg_sys::CurrentMemoryContext;
            Self(root.into_pg())
        }
    }

    pub(super) fn raw(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    /// Runs `cleanup`, which must not call PostgreSQL, when the planner's memory is freed. That
    /// happens after an error too.
    pub fn on_end(self, cleanup: impl FnOnce() + 'static) {
        struct RunOnDrop<F: FnOnce()>(Option<F>);
        impl<F: FnOnce()> Drop for RunOnDrop<F> {
            fn drop(&mut self) {
                self.0.take().into_iter().for_each(|cleanup| cleanup());
            }
        }
        // SAFETY: the handle is valid.
        let context = unsafe { (*self.0).planner_cxt };
        PgMemoryContexts::For(context).leak_and_drop_on_delete(RunOnDrop(Some(cleanup)));
    }

    pub fn has_ticket(self, ticket: Ticket) -> bool {
        // SAFETY: the handle is valid, and every root has a `glob`.
        unsafe { (*(*self.0).glob).boundParams == ticket.0 }
    }

    /// The base relations and their children, each child after its parent.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel> {
        // SAFETY: the handle is valid.
        let count = unsafe { (*self.0).simple_rel_array_size } as usize;
        (1..count).filter_map(move |index| self.rel(index))
    }

    pub fn rel(self, index: usize) -> Option<Rel> {
        // SAFETY: the index is checked against the array's size.
        unsafe {
            let root = &*self.0;
            let is_inside = index < root.simple_rel_array_size as usize;
            let rel = if is_inside {
                *root.simple_rel_array.add(index)
            } else {
                null_mut()
            };
            (!rel.is_null()).then(|| self.wrap(rel))
        }
    }

    /// Whether this query level or one above it reads a security-barrier view.
    pub fn has_security_barrier(self) -> bool {
        // SAFETY: each level's parent is being planned too, and range tables hold entries.
        unsafe {
            let levels = std::iter::successors(self.0.as_ref(), |root| root.parent_root.as_ref());
            let mut entries = levels
                .flat_map(|root| list::pointers::<pg_sys::RangeTblEntry>((*root.parse).rtable));
            entries.any(|entry| (*entry).security_barrier)
        }
    }

    /// Resolves bound parameters and stable functions, as selectivity estimators do.
    pub fn fold(self, expr: Expr) -> Expr {
        // SAFETY: both are valid, and the result is a new tree in the current context.
        unsafe { Expr::new(pg_sys::estimate_expression_value(self.0, expr.raw())) }
    }
}
