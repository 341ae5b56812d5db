//! What the planner has decided about one hedge.

use std::ffi::c_int;
use std::ptr::null_mut;

use code_estimate::Budgets;
use pgrx::pg_sys::{self, CustomScan, List};

use crate::pg::list;

#[derive(Clone, Copy)]
pub struct Terms {
    pub budgets: Budgets,
    /// A plan wins when it has given so many rows.
    pub wanted_rows: u64,
    pub counting: Counting,
}

/// What counts as work.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counting {
    RowsAndBuffers,
    /// Only what is the same whenever the plans run for the same values, so that the same plan wins:
    /// no buffers, and no rows that a node may have kept from an earlier run.
    Reproducible,
}

impl Terms {
    /// In a plan they are a list of integers, so that core can copy them.
    pub fn to_list(self) -> *mut List {
        let (opening, [first, second]) = (self.budgets.opening, self.budgets.of_plans);
        let append = |list, number: u64| {
            // SAFETY: the list is NIL or our own.
            unsafe { pg_sys::lappend_int(list, number.try_into().unwrap_or(c_int::MAX)) }
        };
        [
            opening,
            first,
            second,
            self.wanted_rows,
            self.counting as u64,
        ]
        .into_iter()
        .fold(null_mut(), append)
    }

    /// # Safety
    /// `plan` is a hedge's.
    pub unsafe fn of(plan: *mut CustomScan) -> Self {
        // SAFETY: `to_list` has made the list.
        let mut numbers = unsafe { list::integers((*plan).custom_private) };
        let mut next = || numbers.next().unwrap_or_default() as u64;
        Self {
            budgets: Budgets {
                opening: next(),
                of_plans: [next(), next()],
            },
            wanted_rows: next(),
            counting: if next() == Counting::Reproducible as u64 {
                Counting::Reproducible
            } else {
                Counting::RowsAndBuffers
            },
        }
    }
}
