//! A hedge as a path, and as a plan.

use pgrx::PgBox;
use pgrx::pg_sys::{self, CustomPath, CustomScan, List, NodeTag, Path};

use super::node;
use super::terms::Terms;
use crate::pg::errors::guard;
use crate::pg::list;

/// A table of callbacks, which core knows by its address.
struct Methods<T>(T);

// SAFETY: the tables are never written, and point only to static names.
unsafe impl<T> Sync for Methods<T> {}

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: node::NAME.as_ptr(),
    PlanCustomPath: Some(create_plan),
    ReparameterizeCustomPathByChild: None,
});

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> = Methods(pg_sys::CustomScanMethods {
    CustomName: node::NAME.as_ptr(),
    CreateCustomScanState: Some(node::create_state),
});

/// Lets core read a plan with a hedge back from its text. Call it once, while the library loads.
pub fn register() {
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(&SCAN_METHODS.0) };
}

/// # Safety
/// `path` is valid.
pub unsafe fn is_hedge(path: *mut Path) -> bool {
    // SAFETY: the tag names the struct.
    unsafe {
        (*path).type_ == NodeTag::T_CustomPath
            && std::ptr::eq((*path.cast::<CustomPath>()).methods, &PATH_METHODS.0)
    }
}

/// # Safety
/// `plan` is a `CustomScan`.
pub unsafe fn is_hedge_plan(plan: *mut pg_sys::Plan) -> bool {
    // SAFETY: the caller vouches for it.
    unsafe { std::ptr::eq((*plan.cast::<CustomScan>()).methods, &SCAN_METHODS.0) }
}

/// The hedge has the first path's rows and costs. `pathkeys` is an order that both paths have.
///
/// # Safety
/// Both paths give the same columns, take no parameters from a join, and may run side by side.
pub unsafe fn create_path(
    rel: *mut pg_sys::RelOptInfo,
    paths: [*mut Path; 2],
    pathkeys: *mut List,
    terms: Terms,
) -> *mut Path {
    // SAFETY: a zeroed node is valid, as makeNode's is, and the caller vouches for the paths.
    unsafe {
        let mut hedge = PgBox::<CustomPath>::alloc_node(NodeTag::T_CustomPath);
        hedge.path = Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parent: rel,
            pathkeys,
            // Workers that each ran it could have different winners, and so different rows.
            parallel_safe: false,
            ..*paths[0]
        };
        hedge.custom_paths = list::of(paths);
        hedge.custom_private = terms.to_list();
        hedge.methods = &PATH_METHODS.0;
        hedge.into_pg().cast()
    }
}

unsafe extern "C-unwind" fn create_plan(
    _root: *mut pg_sys::PlannerInfo,
    _rel: *mut pg_sys::RelOptInfo,
    path: *mut CustomPath,
    columns: *mut List,
    _clauses: *mut List,
    plans: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the arguments are the planner's, and this frame has nothing to drop.
    unsafe {
        guard(|| {
            let count = |columns| list::pointers::<pg_sys::TargetEntry>(columns).len();
            for plan in list::pointers::<pg_sys::Plan>(plans) {
                assert_eq!(
                    count((*plan).targetlist),
                    count(columns),
                    "a hedge's columns"
                );
            }
            let mut scan = PgBox::<CustomScan>::alloc_node(NodeTag::T_CustomScan);
            scan.scan.plan.targetlist = columns;
            scan.custom_scan_tlist = columns;
            scan.custom_plans = plans;
            scan.custom_private = (*path).custom_private;
            scan.methods = &SCAN_METHODS.0;
            scan.into_pg().cast()
        })
    }
}
