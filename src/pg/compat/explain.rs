//! `EXPLAIN (CODE)`. PostgreSQL 18 is the first to let an extension add an option.

use std::ffi::c_char;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag};

use crate::pg::errors::guard;
use crate::pg::list;

static PREVIOUS: OnceLock<pg_sys::explain_per_node_hook_type> = OnceLock::new();

/// A plan has no place for an extension's notes, but it keeps its range table, and a table's
/// entry there has no use for a tuplestore's row count.
pub(in crate::pg) fn mark_as_modelled(entry: &mut pg_sys::RangeTblEntry) {
    entry.enrtuples = 1.0;
}

pub(in crate::pg) fn install_explain_option() {
    // SAFETY: this runs once, while the library loads, and the name is static.
    unsafe {
        pg_sys::RegisterExtensionExplainOption(c"code".as_ptr(), Some(set_option));
        PREVIOUS.get_or_init(|| pg_sys::explain_per_node_hook);
        pg_sys::explain_per_node_hook = Some(explain_node);
    }
}

fn extension_id() -> i32 {
    // SAFETY: the name is static.
    unsafe { pg_sys::GetExplainExtensionId(c"code".as_ptr()) }
}

unsafe extern "C-unwind" fn set_option(
    state: *mut pg_sys::ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    // SAFETY: EXPLAIN passes its state and the option. Any pointer but null stands for "on".
    unsafe {
        guard(|| {
            let is_on = pg_sys::defGetBoolean(option);
            let flag = if is_on {
                state.cast()
            } else {
                std::ptr::null_mut()
            };
            pg_sys::SetExplainExtensionState(state, extension_id(), flag);
        });
    }
}

unsafe extern "C-unwind" fn explain_node(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    plan_name: *const c_char,
    state: *mut pg_sys::ExplainState,
) {
    // SAFETY: the arguments are EXPLAIN's, and this frame has nothing to drop.
    unsafe {
        if let Some(Some(previous)) = PREVIOUS.get() {
            previous(node, ancestors, relationship, plan_name, state);
        }
        guard(|| mark_scan((*node).plan, state));
    }
}

/// # Safety
/// Both are EXPLAIN's.
unsafe fn mark_scan(plan: *mut pg_sys::Plan, state: *mut pg_sys::ExplainState) {
    use NodeTag::*;
    const SCANS: [NodeTag; 7] = [
        T_SeqScan,
        T_IndexScan,
        T_IndexOnlyScan,
        T_BitmapHeapScan,
        T_TidScan,
        T_TidRangeScan,
        T_ForeignScan,
    ];
    // SAFETY: the tag is checked before the cast, and the range table is the plan's.
    unsafe {
        if pg_sys::GetExplainExtensionState(state, extension_id()).is_null()
            || !SCANS.contains(&(*plan).type_)
        {
            return;
        }
        let index = ((*plan.cast::<pg_sys::Scan>()).scanrelid as usize).checked_sub(1);
        let entry = index
            .and_then(|index| list::pointers::<pg_sys::RangeTblEntry>((*state).rtable).nth(index));
        if entry.is_some_and(|entry| (*entry).enrtuples == 1.0) {
            pg_sys::ExplainPropertyText(c"Estimated By".as_ptr(), c"code".as_ptr(), state);
        }
    }
}
