//! Core's functions without pgrx's wrappers, so that their errors pass through unchanged, and its
//! inline functions.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{
    self, Bitmapset, EState, ExplainState, Instrumentation, List, MemoryContext, MinimalTuple,
    Plan, PlanState, TupleDesc, TupleTableSlot, TupleTableSlotOps, Tuplesortstate,
};

unsafe extern "C-unwind" {
    pub fn ExecEndNode(node: *mut PlanState);
    pub fn ExecInitExtraTupleSlot(
        estate: *mut EState,
        descriptor: TupleDesc,
        operations: *const TupleTableSlotOps,
    ) -> *mut TupleTableSlot;
    pub fn ExecInitNode(plan: *mut Plan, estate: *mut EState, flags: c_int) -> *mut PlanState;
    pub fn ExecReScan(node: *mut PlanState);
    pub fn ExecStoreMinimalTuple(
        tuple: MinimalTuple,
        slot: *mut TupleTableSlot,
        is_owned: bool,
    ) -> *mut TupleTableSlot;
    pub fn ExplainPropertyUInteger(
        label: *const c_char,
        unit: *const c_char,
        value: u64,
        state: *mut ExplainState,
    );
    pub fn GetMemoryChunkSpace(chunk: *mut c_void) -> usize;
    pub fn InstrStartNode(instrument: *mut Instrumentation);
    pub fn InstrStopNode(instrument: *mut Instrumentation, rows: f64);
    pub fn UpdateChangedParamSet(node: *mut PlanState, changed: *mut Bitmapset);
    pub fn bms_add_member(set: *mut Bitmapset, member: c_int) -> *mut Bitmapset;
    pub fn check_stack_depth();
    pub fn lappend(list: *mut List, item: *mut c_void) -> *mut List;
    pub fn list_free_deep(list: *mut List);
    pub fn palloc(bytes: usize) -> *mut c_void;
    pub fn tuplesort_performsort(sort: *mut Tuplesortstate);
}

/// Moves a value into the current memory context. It is never dropped.
///
/// # Safety
/// As for any call that may raise an error.
pub unsafe fn allocate<T>(value: T) -> *mut T {
    const { assert!(!std::mem::needs_drop::<T>() && align_of::<T>() <= 8) };
    // SAFETY: the chunk is large enough, and aligned for eight bytes.
    unsafe {
        let chunk = palloc(size_of::<T>()).cast::<T>();
        chunk.write(value);
        chunk
    }
}

/// Mirrors `MemoryContextSwitchTo`.
///
/// # Safety
/// `context` is valid for as long as it is current.
pub unsafe fn switch_to(context: MemoryContext) -> MemoryContext {
    // SAFETY: only this thread uses the variable.
    unsafe { (&raw mut pg_sys::CurrentMemoryContext).replace(context) }
}

/// Mirrors `ExecClearTuple`.
///
/// # Safety
/// `slot` is valid.
pub unsafe fn clear_slot(slot: *mut TupleTableSlot) {
    // SAFETY: the caller vouches for it.
    unsafe {
        if let Some(clear) = (*(*slot).tts_ops).clear {
            clear(slot);
        }
    }
}

/// Mirrors `ExecProcNode` and `TupIsNull`.
///
/// # Safety
/// `node` is initialised, and has not given its last row.
pub unsafe fn next_row(node: *mut PlanState) -> Option<*mut TupleTableSlot> {
    // SAFETY: the caller vouches for the node.
    unsafe {
        if !(*node).chgParam.is_null() {
            ExecReScan(node);
        }
        let slot = (*node).ExecProcNode?(node);
        let is_empty = slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0;
        (!is_empty).then_some(slot)
    }
}
