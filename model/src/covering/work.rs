//! Counts work in steps, so that limits do not depend on the clock.

use std::cell::Cell;

/// A step is a few nanoseconds, so this is well under a millisecond.
const POLL_STEPS: u64 = 1 << 15;

/// The steps one construction has taken, and whether it was cancelled.
pub struct Work<'a> {
    poll: &'a dyn Fn() -> bool,
    spent: Cell<u64>,
    next_poll: Cell<u64>,
    cancelled: Cell<bool>,
}

impl<'a> Work<'a> {
    pub fn new(poll: &'a dyn Fn() -> bool) -> Self {
        Work {
            poll,
            spent: Cell::new(0),
            next_poll: Cell::new(0),
            cancelled: Cell::new(false),
        }
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.get()
    }

    pub fn allow(&self, steps: u64) -> Budget<'_> {
        Budget {
            work: self,
            limit: self.spent.get().saturating_add(steps),
        }
    }
}

/// Permission to take a number of further steps.
pub struct Budget<'a> {
    work: &'a Work<'a>,
    limit: u64,
}

impl<'a> Budget<'a> {
    /// A share of this budget of at most `steps`.
    pub fn at_most(&self, steps: u64) -> Budget<'a> {
        let mut share = self.work.allow(steps);
        share.limit = share.limit.min(self.limit);
        share
    }

    /// Returns `None` once the budget is used up or the work is cancelled.
    pub fn spend(&self, steps: usize) -> Option<()> {
        let work = self.work;
        let spent = work.spent.get() + steps as u64;
        work.spent.set(spent);
        if spent >= work.next_poll.get() && !work.is_cancelled() {
            work.next_poll.set(spent + POLL_STEPS);
            work.cancelled.set((work.poll)());
        }
        (spent <= self.limit && !work.is_cancelled()).then_some(())
    }
}
