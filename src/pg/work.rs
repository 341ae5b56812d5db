//! A plan's work: the rows that its nodes handle, plus the buffers that it touches.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Instrumentation, PlanState};
use rustc_hash::FxHashSet;

use super::errors::guard;

fn touched(usage: pg_sys::BufferUsage) -> i64 {
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}

/// All that this backend, and its parallel workers that have ended, have touched so far.
pub fn buffers() -> i64 {
    // SAFETY: only this thread uses the counters.
    touched(unsafe { pg_sys::pgBufferUsage })
}

/// Has the top of a plan whose rows are counted count the buffers too. That leaves out those that it
/// takes to send the rows, which no other plan would save.
///
/// # Safety
/// `top` is initialised.
pub unsafe fn count_buffers(top: *mut PlanState) {
    // SAFETY: the caller vouches for the node.
    if let Some(counters) = unsafe { (*top).instrument.as_mut() } {
        counters.need_bufusage = true;
    }
}

/// `None` if they were not counted.
///
/// # Safety
/// `top` is initialised.
pub unsafe fn counted_buffers(top: *mut PlanState) -> Option<i64> {
    // SAFETY: the caller vouches for the node.
    let counters = unsafe { (*top).instrument.as_ref() }?;
    counters.need_bufusage.then(|| touched(counters.bufusage))
}

/// The counters of a plan's nodes. A set, since a subplan can be reached in several ways.
#[derive(Default)]
pub struct Counters(FxHashSet<*mut Instrumentation>);

impl Counters {
    /// # Safety
    /// `top` is initialised.
    pub unsafe fn of(top: *mut PlanState) -> Self {
        let mut counters = Self::default();
        // SAFETY: the caller vouches for the plan, and the context is what `collect` takes.
        unsafe { counters.add(top) };
        counters
    }

    /// # Safety
    /// As for [`Counters::of`].
    unsafe fn add(&mut self, node: *mut PlanState) {
        // SAFETY: the caller vouches for the node.
        unsafe {
            if !(*node).instrument.is_null() && self.0.insert((*node).instrument) {
                pg_sys::planstate_tree_walker(node, Some(collect), std::ptr::from_mut(self).cast());
            }
        }
    }

    /// Those given or rejected, and at least one each time that a node has run. It raises no error.
    ///
    /// # Safety
    /// The executor's memory has not been freed.
    pub unsafe fn rows(&self) -> f64 {
        let of_node = |&counters: &*mut Instrumentation| {
            // SAFETY: the caller vouches for the memory.
            let node = unsafe { &*counters };
            (node.ntuples + node.tuplecount + node.nfiltered1 + node.nfiltered2).max(node.nloops)
        };
        self.0.iter().map(of_node).sum()
    }
}

unsafe extern "C-unwind" fn collect(node: *mut PlanState, counters: *mut c_void) -> bool {
    // SAFETY: core passes a node and our context. This frame has nothing to drop.
    unsafe { guard(|| (*counters.cast::<Counters>()).add(node)) };
    false
}
