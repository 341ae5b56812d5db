//! Every difference between the PostgreSQL versions that the extension builds for.

use std::ffi::{CStr, c_int, c_void};

use pgrx::pg_sys::{self, Oid};

use super::timers::STATEMENT_TIMEOUT;

pub(super) mod executor;
#[cfg(feature = "pg18")]
mod explain;
#[cfg(feature = "pg18")]
pub(super) use explain::{install_explain_option, mark_as_modelled};

/// Whether core skips `set_join_pathlist_hook` for a join that has a one-time filter.
pub(super) const HIDES_GATED_JOINS: bool = cfg!(any(feature = "pg15", feature = "pg16"));

/// Whether a btree scan that starts before a row comparison's bound reads on until it gets there.
pub(super) const READS_UP_TO_ROW_BOUNDS: bool = cfg!(not(feature = "pg18"));

/// Whether `create_unique_path` counts the groups of a copy of a semi join's expressions.
pub(super) const COPIES_UNIQUE_EXPRESSIONS: bool = cfg!(feature = "pg18");

/// The ids of `statement_timeout` and, since 17, `transaction_timeout`.
pub(super) const USERS_TIMEOUTS: &[c_int] = if cfg!(any(feature = "pg15", feature = "pg16")) {
    &[STATEMENT_TIMEOUT]
} else {
    const TRANSACTION_TIMEOUT: c_int = 8;
    &[STATEMENT_TIMEOUT, TRANSACTION_TIMEOUT]
};

/// Rises whenever a transaction or a subtransaction that wrote has ended, on a standby too.
pub(super) fn ended_transactions() -> u64 {
    // SAFETY: it is in shared memory from the server's start. With no lock, it may be just behind.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        let variables = pg_sys::ShmemVariableCache;
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        let variables = pg_sys::TransamVariables;
        (&raw const (*variables).xactCompletionCount).read_volatile()
    }
}

/// As SQL shows it. Before 18, core holds it unsigned.
pub(super) fn query_id(query: &pg_sys::Query) -> i64 {
    i64::from_ne_bytes(query.queryId.to_ne_bytes())
}

/// # Safety
/// `plan` is valid.
pub(super) unsafe fn query_id_of_plan(plan: *mut pg_sys::PlannedStmt) -> i64 {
    // SAFETY: the caller vouches for it.
    i64::from_ne_bytes(unsafe { (*plan).queryId }.to_ne_bytes())
}

/// The record of one of our own settings, once it is defined.
pub(super) fn setting(name: &CStr) -> Option<*mut pg_sys::config_generic> {
    // SAFETY: core's array has that many records, each with a name. The look-up raises no error.
    unsafe {
        #[cfg(feature = "pg15")]
        {
            let count = pg_sys::GetNumConfigOptions() as usize;
            let all = std::slice::from_raw_parts(pg_sys::get_guc_variables(), count);
            all.iter()
                .copied()
                .find(|&record| CStr::from_ptr((*record).name) == name)
        }
        #[cfg(not(feature = "pg15"))]
        Some(pg_sys::find_option(name.as_ptr(), false, true, 0)).filter(|record| !record.is_null())
    }
}

#[cfg(not(feature = "pg18"))]
pub(super) fn install_explain_option() {}

#[cfg(not(feature = "pg18"))]
pub(super) fn mark_as_modelled(_: &mut pg_sys::RangeTblEntry) {}

/// # Safety
/// `descriptor` is valid for `'a`.
pub(super) unsafe fn attributes<'a>(
    descriptor: pg_sys::TupleDesc,
) -> impl Iterator<Item = &'a pg_sys::FormData_pg_attribute> {
    // SAFETY: a descriptor holds `natts` attributes, since 18 after as many compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*descriptor).compact_attrs.as_ptr().add(count).cast();
        std::slice::from_raw_parts(first, count).iter()
    }
}

pub fn may_analyze(relation: Oid, user: Oid) -> bool {
    let database = super::session::database();
    // SAFETY: catalog look-ups, which raise an error for a relation that is gone.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_class_ownercheck(relation, user)
            || pg_sys::pg_database_ownercheck(database, user);
        #[cfg(feature = "pg16")]
        return pg_sys::object_ownercheck(pg_sys::RelationRelationId, relation, user)
            || pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, user);
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        return pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, user)
            || pg_sys::pg_class_aclcheck(relation, user, pg_sys::ACL_MAINTAIN.into())
                == pg_sys::AclResult::ACLCHECK_OK;
    }
}

/// # Safety
/// Both are valid.
pub(super) unsafe fn take_range_table(query: *mut pg_sys::Query, state: *mut pg_sys::ParseState) {
    // SAFETY: the caller vouches for both.
    unsafe {
        (*query).rtable = (*state).p_rtable;
        #[cfg(not(feature = "pg15"))]
        {
            (*query).rteperminfos = (*state).p_rteperminfos;
        }
    }
}

/// # Safety
/// `query` is rewritten.
pub(super) unsafe fn check_permissions(query: *mut pg_sys::Query, raise: bool) -> bool {
    // SAFETY: the caller vouches for the query.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::ExecCheckRTPerms((*query).rtable, raise);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::ExecCheckPermissions((*query).rtable, (*query).rteperminfos, raise);
    }
}

/// Raises the executor's error if the current user could not run the plan.
///
/// # Safety
/// `plan` is the planner's result.
pub(super) unsafe fn check_plan_permissions(plan: *mut pg_sys::PlannedStmt) {
    // SAFETY: the caller vouches for the plan.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms((*plan).rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions((*plan).rtable, (*plan).permInfos, true);
    }
}

/// The role whose privileges count for a scan, if not the current user.
#[cfg(feature = "pg15")]
pub(super) fn check_as_user(_: &pg_sys::RelOptInfo, entry: &pg_sys::RangeTblEntry) -> Oid {
    entry.checkAsUser
}

#[cfg(not(feature = "pg15"))]
pub(super) fn check_as_user(rel: &pg_sys::RelOptInfo, _: &pg_sys::RangeTblEntry) -> Oid {
    rel.userid
}

/// Whether a collation is known to order text by its bytes.
#[cfg(not(feature = "pg18"))]
pub fn is_c_collation(collation: Oid) -> bool {
    unsafe extern "C-unwind" {
        fn lc_collate_is_c(collation: Oid) -> bool;
    }
    // SAFETY: this is its declaration in pg_locale.h, and the guard turns an error into a panic.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| lc_collate_is_c(collation)) }
}

#[cfg(feature = "pg18")]
pub fn is_c_collation(collation: Oid) -> bool {
    collation == pg_sys::C_COLLATION_OID
}

/// Adds TID paths. Returns whether no other path is allowed, which 18 leaves to the caller.
///
/// # Safety
/// `rel` is a plain table of `root`.
pub(super) unsafe fn add_tid_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
) -> bool {
    // SAFETY: the caller vouches for both.
    unsafe {
        #[cfg(feature = "pg18")]
        return pg_sys::create_tidscan_paths(root, rel);
        #[cfg(not(feature = "pg18"))]
        {
            pg_sys::create_tidscan_paths(root, rel);
            false
        }
    }
}

/// Mirrors `InitMaterializedSRF`, which 15.0 exports under another name.
///
/// # Safety
/// `fcinfo` is that of a running call, which outlives `'a`.
pub(super) unsafe fn materialize_result<'a>(
    fcinfo: pg_sys::FunctionCallInfo,
) -> &'a pg_sys::ReturnSetInfo {
    use pg_sys::SetFunctionReturnMode::{SFRM_Materialize, SFRM_Materialize_Random};
    // SAFETY: the tag is checked, and the executor reads the result in the query's memory.
    unsafe {
        let result = (*fcinfo)
            .resultinfo
            .cast::<pg_sys::ReturnSetInfo>()
            .as_mut();
        let result = result.filter(|result| {
            result.type_ == pg_sys::NodeTag::T_ReturnSetInfo
                && result.allowedModes as u32 & SFRM_Materialize != 0
        });
        let result = result.expect("the caller accepts a set");
        let _restore = super::memory::Restore::current();
        pg_sys::CurrentMemoryContext = (*result.econtext).ecxt_per_query_memory;
        pg_sys::get_call_result_type(fcinfo, std::ptr::null_mut(), &mut result.setDesc);
        assert!(!result.setDesc.is_null(), "the function must return rows");
        let is_random = result.allowedModes as u32 & SFRM_Materialize_Random != 0;
        result.setResult = pg_sys::tuplestore_begin_heap(is_random, false, pg_sys::work_mem);
        result.returnMode = SFRM_Materialize;
        result
    }
}

type Mutator = unsafe extern "C-unwind" fn(*mut pg_sys::Node, *mut c_void) -> *mut pg_sys::Node;

/// `expression_tree_mutator`, whose callback has no declared arguments before 16.
///
/// # Safety
/// As for that function.
pub(super) unsafe fn mutate(
    node: *mut pg_sys::Node,
    mutator: Mutator,
    context: *mut c_void,
) -> *mut pg_sys::Node {
    // SAFETY: the caller vouches for the arguments, and core calls the mutator with two.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::expression_tree_mutator(
            node,
            Some(std::mem::transmute::<
                Mutator,
                unsafe extern "C-unwind" fn() -> *mut pg_sys::Node,
            >(mutator)),
            context,
        );
        #[cfg(not(feature = "pg15"))]
        return pg_sys::expression_tree_mutator_impl(node, Some(mutator), context);
    }
}

/// The clauses of GROUP BY and of DISTINCT, less what core has found redundant.
///
/// # Safety
/// `root` is the planner's.
pub(super) unsafe fn grouping_clauses(
    root: &pg_sys::PlannerInfo,
) -> (*mut pg_sys::List, *mut pg_sys::List) {
    #[cfg(feature = "pg15")]
    // SAFETY: the caller vouches for the root, which has a query.
    return unsafe { ((*root.parse).groupClause, (*root.parse).distinctClause) };
    #[cfg(not(feature = "pg15"))]
    return (root.processed_groupClause, root.processed_distinctClause);
}

/// The clauses at which a window's computation stops.
///
/// # Safety
/// `path` is the planner's.
pub(super) unsafe fn run_conditions(path: *const pg_sys::WindowAggPath) -> *mut pg_sys::List {
    // SAFETY: the caller vouches for the path, which has a window.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return (*(*path).winclause).runCondition;
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return (*path).runCondition;
    }
}

/// Before 18, each adds a large cost.
pub(super) fn disabled_methods(path: &pg_sys::Path) -> u32 {
    #[cfg(not(feature = "pg18"))]
    // SAFETY: core never changes the variable.
    return (path.total_cost / unsafe { pg_sys::disable_cost }) as u32;
    #[cfg(feature = "pg18")]
    return path.disabled_nodes as u32;
}

/// A path's startup cost, less what [`disabled_methods`] have added to it.
pub(super) fn startup_cost_if_enabled(path: &pg_sys::Path) -> f64 {
    #[cfg(not(feature = "pg18"))]
    // SAFETY: core never changes the variable.
    return path.startup_cost % unsafe { pg_sys::disable_cost };
    #[cfg(feature = "pg18")]
    return path.startup_cost;
}

/// Mirrors `ExecCopySlotMinimalTuple`. An error passes through it unchanged.
///
/// # Safety
/// `slot` holds a row.
pub(super) unsafe fn copy_minimal_tuple(slot: *mut pg_sys::TupleTableSlot) -> pg_sys::MinimalTuple {
    // SAFETY: every kind of slot has this function.
    unsafe {
        let copy = (*(*slot).tts_ops).copy_minimal_tuple.unwrap_unchecked();
        #[cfg(not(feature = "pg18"))]
        return copy(slot);
        #[cfg(feature = "pg18")]
        return copy(slot, 0);
    }
}

/// Since 16, `count(DISTINCT x)` over sorted input remembers the last `x`. Core forgets that at the
/// end of a group, and not at a rescan, which frees the value's memory.
///
/// # Safety
/// `node` is initialised, and about to be rescanned.
pub(super) unsafe fn forget_last_distinct_values(node: *mut pg_sys::AggState) {
    #[cfg(feature = "pg15")]
    let _ = node;
    #[cfg(not(feature = "pg15"))]
    // SAFETY: the array has that many states.
    unsafe {
        for position in 0..(*node).numtrans as usize {
            (*(*node).pertrans.add(position)).haslast = false;
        }
    }
}

pub(super) fn is_descending(key: &pg_sys::PathKey) -> bool {
    #[cfg(not(feature = "pg18"))]
    return key.pk_strategy == pg_sys::BTGreaterStrategyNumber as i32;
    #[cfg(feature = "pg18")]
    return key.pk_cmptype == pg_sys::CompareType::COMPARE_GT;
}
