//! Counts a plan's work, and calls back from inside the plan when a limit is reached.
//!
//! A meter stands in for its node's function, where it counts the rows given, and for a scan's
//! filter, where it counts the rows rejected. It calls back only between two rows, so that none is
//! lost if the callback does not return. Subplans have no meters, since both plans share them. Their
//! work shows in the buffers.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, NodeTag, PlanState, TupleTableSlot};

use super::raw;
use super::terms::Counting;
use crate::pg::work;

/// What all the meters of one plan add to.
pub struct Gauge {
    rows: u64,
    /// The reading at which `at_limit` is called.
    pub limit: u64,
    at_limit: unsafe fn(*mut Meter),
    pub counting: Counting,
}

/// It starts with an `ExprState`, so that core can take it for the node's filter.
#[repr(C)]
pub struct Meter {
    as_filter: ExprState,
    pub node: *mut PlanState,
    /// That of the node above, or null at the top of the plan.
    pub parent: *mut Meter,
    pub gauge: *mut Gauge,
    next_row: pg_sys::ExecProcNodeMtd,
    filter: *mut ExprState,
    /// What each row adds to the gauge.
    work_of_row: u64,
}

impl Gauge {
    pub const NO_LIMIT: u64 = u64::MAX;

    pub fn new(at_limit: unsafe fn(*mut Meter), counting: Counting) -> Self {
        Self {
            rows: 0,
            limit: Self::NO_LIMIT,
            at_limit,
            counting,
        }
    }

    /// It includes all the buffers that this backend has touched, so only a difference within one
    /// turn means anything.
    #[inline]
    pub fn reading(&self) -> u64 {
        if self.counting == Counting::Reproducible {
            return self.rows;
        }
        self.rows + work::buffers() as u64
    }
}

/// Gives one node a meter.
///
/// # Safety
/// `node` is initialised, has not run, and is not below a Gather. The current memory context is
/// the query's, in which `gauge` lies too.
pub unsafe fn attach(node: *mut PlanState, parent: *mut Meter, gauge: *mut Gauge) -> *mut Meter {
    // SAFETY: the caller vouches for the node. Core evaluates a filter through `evalfunc` alone.
    unsafe {
        // No meter fits into a bitmap's index scan, so its entries are counted with their rows.
        let is_bitmap_scan = (*node).type_ == NodeTag::T_BitmapHeapScanState;
        let meter = raw::allocate(Meter {
            as_filter: ExprState::default(),
            node,
            parent,
            gauge,
            next_row: (*node).ExecProcNodeReal.replace(count_row),
            filter: (*node).qual,
            work_of_row: if is_bitmap_scan { 2 } else { 1 },
        });
        // A node has no field for an extension, but core uses this one only below a Gather.
        (*node).worker_jit_instrument = meter.cast();
        if is_scan(node) && !(*node).qual.is_null() {
            (*meter).as_filter.type_ = NodeTag::T_ExprState;
            (*meter).as_filter.flags = (*(*node).qual).flags;
            (*meter).as_filter.evalfunc = Some(count_rejection);
            (*node).qual = meter.cast();
        }
        meter
    }
}

/// Whether it tests its filter in `ExecScan`'s loop, which does nothing more with a rejected row.
///
/// # Safety
/// `node` is valid.
unsafe fn is_scan(node: *mut PlanState) -> bool {
    use NodeTag::*;
    matches!(
        // SAFETY: the caller vouches for the node.
        unsafe { (*node).type_ },
        T_SeqScanState
            | T_IndexScanState
            | T_IndexOnlyScanState
            | T_BitmapHeapScanState
            | T_TidRangeScanState
            | T_SubqueryScanState
            | T_CteScanState
            | T_FunctionScanState
    )
}

/// The meters from this one up to the top of its plan.
///
/// # Safety
/// `meter` is null or attached.
pub unsafe fn upwards(meter: *mut Meter) -> impl Iterator<Item = *mut Meter> {
    let attached = |meter: *mut Meter| (!meter.is_null()).then_some(meter);
    std::iter::successors(attached(meter), move |&meter| {
        // SAFETY: a parent is null or attached too.
        attached(unsafe { (*meter).parent })
    })
}

unsafe extern "C-unwind" fn count_row(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: `attach` has set this function and the meter together.
    unsafe {
        let meter = (*node).worker_jit_instrument.cast::<Meter>();
        let gauge = (*meter).gauge;
        if (*gauge).reading() >= (*gauge).limit {
            ((*gauge).at_limit)(meter);
        }
        let row = (*meter).next_row.map_or(null_mut(), |next| next(node));
        (*gauge).rows += (*meter).work_of_row;
        row
    }
}

unsafe extern "C-unwind" fn count_rejection(
    as_filter: *mut ExprState,
    context: *mut ExprContext,
    is_null: *mut bool,
) -> Datum {
    // SAFETY: only a meter has this function, and its own filter gets core's arguments.
    unsafe {
        let meter = as_filter.cast::<Meter>();
        let (filter, gauge) = ((*meter).filter, (*meter).gauge);
        let evaluate = (*filter).evalfunc.unwrap_unchecked();
        let passes = evaluate(filter, context, is_null);
        if passes.value() != 0 {
            return passes;
        }
        (*gauge).rows += (*meter).work_of_row;
        if (*gauge).reading() >= (*gauge).limit {
            rejected_at_limit(meter);
        }
        Datum::from(false)
    }
}

/// # Safety
/// The meter's scan has just rejected a row.
#[cold]
#[inline(never)]
unsafe fn rejected_at_limit(meter: *mut Meter) {
    // SAFETY: the caller vouches for the meter.
    unsafe {
        // The scan counts this row for EXPLAIN only if we return.
        let instrument = (*(*meter).node).instrument;
        count_removed(instrument, 1.0);
        ((*(*meter).gauge).at_limit)(meter);
        count_removed(instrument, -1.0);
    }
}

/// # Safety
/// `instrument` is null or a node's.
unsafe fn count_removed(instrument: *mut pg_sys::Instrumentation, rows: f64) {
    // SAFETY: the caller vouches for it.
    if let Some(instrument) = unsafe { instrument.as_mut() } {
        instrument.nfiltered1 += rows;
    }
}
