//! What holds for the innermost running planner, and that none of its structures records.

use std::cell::Cell;

use code_verdict::Side;

use crate::pg::errors;

#[derive(Clone, Copy, Default)]
pub struct Planning {
    /// Whose plan it is to be. `None` if the planner was called past our `planner_hook`.
    pub side: Option<Side>,
    pub is_for_cursor: bool,
    /// A model has had a say.
    pub is_served: bool,
}

thread_local! {
    static CURRENT: Cell<Planning> = const {
        Cell::new(Planning { side: None, is_for_cursor: false, is_served: false })
    };
}

impl Planning {
    #[inline]
    pub fn current() -> Self {
        CURRENT.get()
    }

    pub fn note_served() {
        CURRENT.set(Self {
            is_served: true,
            ..CURRENT.get()
        });
    }

    /// Makes it the current one during `plan`, and returns what has become of it.
    ///
    /// # Safety
    /// As for [`errors::watch`].
    #[inline]
    pub(in crate::pg) unsafe fn during(self, plan: impl FnOnce()) -> Self {
        let outer = CURRENT.replace(self);
        // SAFETY: the caller vouches for the frames.
        unsafe { errors::watch(plan, || CURRENT.set(outer)) };
        CURRENT.replace(outer)
    }
}
