//! The rows that a plan has given while it is not known whether it will win.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, MinimalTuple, TupleTableSlot};

use super::raw;
use crate::pg::{compat, list};

/// A queue, in the query's memory. A tuplestore would take longer to set up than a short page to run.
pub struct HeldRows {
    tuples: *mut List,
    given: usize,
    bytes: usize,
}

impl HeldRows {
    pub const EMPTY: Self = Self {
        tuples: null_mut(),
        given: 0,
        bytes: 0,
    };

    pub fn len(&self) -> usize {
        // SAFETY: it is NIL or our list.
        unsafe { list::pointers::<MinimalTuple>(self.tuples) }.len()
    }

    /// The two plans share `work_mem`.
    pub fn is_full(&self) -> bool {
        // SAFETY: only this thread sets the variable.
        self.bytes >= unsafe { pg_sys::work_mem } as usize * 1024 / 2
    }

    /// # Safety
    /// `slot` holds a row, and the current memory context is the query's.
    pub unsafe fn push(&mut self, slot: *mut TupleTableSlot) {
        // SAFETY: the caller vouches for both.
        unsafe {
            let tuple = compat::copy_minimal_tuple(slot).cast();
            self.bytes += raw::GetMemoryChunkSpace(tuple) + size_of::<pg_sys::ListCell>();
            self.tuples = raw::lappend(self.tuples, tuple);
        }
    }

    /// The oldest row that was not given yet. It lasts until [`HeldRows::clear`].
    pub fn pop(&mut self) -> Option<MinimalTuple> {
        if self.given == self.len() {
            return None;
        }
        self.given += 1;
        // SAFETY: the index is below the list's length.
        Some(unsafe {
            (*(*self.tuples).elements.add(self.given - 1))
                .ptr_value
                .cast()
        })
    }

    pub fn clear(&mut self) {
        // SAFETY: the list and its rows are ours, and no slot holds one any more.
        unsafe { raw::list_free_deep(self.tuples) };
        *self = Self::EMPTY;
    }
}
