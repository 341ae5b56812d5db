//! The plan cache's choice between a statement's generic plan and custom ones.
//!
//! Core has no hook for that choice, and offers no list of its statements. But the saved statements
//! form a ring, so saving one of our own for a moment shows where the ring is.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CachedPlanSource, dlist_node};

use super::list;
use super::planner::{Planned, Unplanned};

/// Above any cost that custom plans have on average, disabled methods included.
const VETO_COST: f64 = 1e15;
/// The custom plans that `choose_custom_plan` makes before it tries a generic one.
pub(super) const FIRST_CUSTOM_PLANS: i64 = 5;

thread_local! {
    /// The head of core's ring, once it was needed.
    static RING: Cell<*mut dlist_node> = const { Cell::new(null_mut()) };
    static HAS_VETOED: Cell<bool> = const { Cell::new(false) };
    /// Plans may have been invalidated since the vetoes were last looked at.
    static MAY_BE_OUTDATED: Cell<bool> = const { Cell::new(false) };
}

/// A prepared statement whose generic plan has just been made.
pub struct Prepared<'h> {
    source: *mut CachedPlanSource,
    _planning: PhantomData<&'h CachedPlanSource>,
}

impl<'h> Prepared<'h> {
    /// The statement that owns `text`, if core is going to judge its generic plan by cost.
    ///
    /// # Safety
    /// `text` is that of a running `planner_hook`, which lasts for `'h`.
    pub(super) unsafe fn awaiting_choice(text: *const c_char) -> Option<Self> {
        // SAFETY: only this thread changes the setting and the statements. The tests mirror
        // `choose_custom_plan`.
        unsafe {
            if pg_sys::plan_cache_mode != pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int {
                return None;
            }
            if RING.get().is_null() {
                RING.set(find_ring());
            }
            let source = statements().find(|&source| (*source).query_string == text)?;
            ((*source).num_custom_plans >= FIRST_CUSTOM_PLANS).then_some(Self {
                source,
                _planning: PhantomData,
            })
        }
    }

    /// Its query, unless rules have turned it into several.
    pub fn query(&self) -> Option<Unplanned<'h>> {
        // SAFETY: core keeps the rewritten queries unchanged, and has locked their relations to
        // plan them.
        unsafe {
            let source = &*self.source;
            let mut queries = list::pointers::<pg_sys::Query>(source.query_list);
            let query = queries.next().filter(|_| queries.len() == 0)?;
            Some(Unplanned::copy(
                query,
                source.query_string,
                source.cursor_options,
            ))
        }
    }

    /// Keeps it on custom plans for as long as the generic plan stays valid.
    pub fn veto(&self, generic: Planned) {
        generic.set_cost(VETO_COST);
        HAS_VETOED.set(true);
    }
}

fn find_ring() -> *mut dlist_node {
    // SAFETY: this is how core saves an empty query. It goes to the end of the ring, before the
    // head, which is a static variable.
    unsafe {
        let source =
            pg_sys::CreateCachedPlan(null_mut(), c"".as_ptr(), pg_sys::CommandTag::CMDTAG_UNKNOWN);
        pg_sys::CompleteCachedPlan(
            source,
            null_mut(),
            null_mut(),
            null_mut(),
            0,
            None,
            null_mut(),
            0,
            false,
        );
        pg_sys::SaveCachedPlan(source);
        let head = (*source).node.next;
        pg_sys::DropCachedPlan(source);
        head
    }
}

/// The saved statements, the newest first.
///
/// # Safety
/// The ring has been found, and no statement is saved or dropped during the iteration.
unsafe fn statements() -> impl Iterator<Item = *mut CachedPlanSource> {
    let (head, mut node) = (RING.get(), RING.get());
    // SAFETY: every node of the ring but its head lies inside a statement.
    std::iter::from_fn(move || unsafe {
        node = (*node).prev;
        (node != head).then(|| node.byte_sub(offset_of!(CachedPlanSource, node)).cast())
    })
}

pub(super) fn note_invalidation() {
    MAY_BE_OUTDATED.set(HAS_VETOED.get());
}

/// Core remembers a generic plan's cost even after that plan is invalid, so a veto would outlive
/// the model or the setting that it rested on. This has such statements judged again.
#[inline]
pub(super) fn lift_outdated_vetoes() {
    if !MAY_BE_OUTDATED.replace(false) {
        return;
    }
    // SAFETY: there was a veto, so the ring is found. Core takes a cost of -1 for one that is not
    // known.
    unsafe {
        for source in statements() {
            let is_outdated = (*source).gplan.as_ref().is_none_or(|plan| !plan.is_valid);
            if is_outdated && (*source).generic_cost >= VETO_COST {
                (*source).generic_cost = -1.0;
            }
        }
    }
}

/// Has this connection plan each of its statements again before the next run. It raises no error.
pub fn invalidate_all() {
    // SAFETY: it only marks the statements, and is meant to be called outside transactions too.
    unsafe { pg_sys::ResetPlanCache() };
    note_invalidation();
}
