//! One query level.

use std::any::Any;
use std::ffi::c_int;

use pgrx::pg_sys::{self, AttrNumber as Attno, NodeTag};
use pgrx::{PgBox, PgMemoryContexts};

use super::rel_set::RelSet;
use crate::pg::expr::Expr;
use crate::pg::{compat, list};

/// The state of planning one query level.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(pub(super) *mut pg_sys::PlannerInfo);

impl Root {
    /// # Safety
    /// `root` is the planner's.
    pub(in crate::pg) unsafe fn new(root: *mut pg_sys::PlannerInfo) -> Self {
        Self(root)
    }

    /// Just enough state to fold constants in `query`, as core sets up for CLUSTER.
    ///
    /// # Safety
    /// `query` is valid.
    pub(in crate::pg) unsafe fn standalone(query: *mut pg_sys::Query) -> Self {
        // SAFETY: zeroed nodes are valid, as makeNode's are.
        unsafe {
            let mut root = PgBox::<pg_sys::PlannerInfo>::alloc_node(NodeTag::T_PlannerInfo);
            root.glob =
                PgBox::<pg_sys::PlannerGlobal>::alloc_node(NodeTag::T_PlannerGlobal).into_pg();
            root.parse = query;
            root.planner_cxt = pg_sys::CurrentMemoryContext;
            Self(root.into_pg())
        }
    }

    pub(in crate::pg) fn raw(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    /// Runs `cleanup`, which must not call PostgreSQL, when the planner's memory is freed. That
    /// happens after an error too.
    pub fn on_end(self, cleanup: impl FnOnce() + 'static) {
        struct RunOnDrop<F: FnOnce()>(Option<F>);
        impl<F: FnOnce()> Drop for RunOnDrop<F> {
            fn drop(&mut self) {
                self.0.take().into_iter().for_each(|cleanup| cleanup());
            }
        }
        // SAFETY: the handle is valid.
        let context = unsafe { (*self.0).planner_cxt };
        PgMemoryContexts::For(context).leak_and_drop_on_delete(RunOnDrop(Some(cleanup)));
    }

    /// What the caller of the planner attached to this run, and to no run nested in it.
    pub fn attachment<T: Any + Clone>(self) -> Option<T> {
        // SAFETY: every root has a `glob`. Only `parameters_carrying` sets that fetch function,
        // beside a pointer that outlives the run.
        unsafe {
            let parameters = (*(*self.0).glob).boundParams.as_ref()?;
            let is_ours = parameters.paramFetch? as *const () == fetch_nothing as *const ();
            let attachment = is_ours.then(|| *parameters.paramFetchArg.cast::<&dyn Any>())?;
            attachment.downcast_ref().cloned()
        }
    }

    pub(super) fn query(&self) -> &pg_sys::Query {
        // SAFETY: a root has a query for as long as it lives.
        unsafe { &*(*self.0).parse }
    }

    /// The relations of its FROM clause. Known once they are sized.
    pub fn base_rels(self) -> RelSet {
        // SAFETY: the set is the planner's.
        unsafe { RelSet::new((*self.0).all_baserels) }
    }

    /// How many of the `rows` of its scans and joins are read if it stops early, and whether that is all
    /// rather than the least.
    pub fn wanted_rows(self, rows: f64) -> Option<(f64, bool)> {
        // SAFETY: the root is the planner's.
        let (root, query) = (unsafe { &*self.0 }, self.query());
        let reads_all = query.hasAggs && query.groupClause.is_null();
        let is_plain =
            query.groupClause.is_null() && query.distinctClause.is_null() && !query.hasWindowFuncs;
        match root.limit_tuples {
            1.0.. => Some((root.limit_tuples, true)),
            _ if reads_all || root.tuple_fraction <= 0.0 => None,
            _ if root.tuple_fraction >= 1.0 => Some((root.tuple_fraction, is_plain)),
            // A cursor, or a LIMIT that is not known yet.
            _ => Some(((root.tuple_fraction * rows).max(1.0), false)),
        }
    }

    /// The first column of a table in the order that it wants, whether that descends, and whether
    /// NULL comes first.
    pub fn first_sort_column(self, range_index: usize) -> Option<(Attno, bool, bool)> {
        // SAFETY: the lists hold the planner's keys, and their classes' members.
        unsafe {
            let key = &*list::pointers::<pg_sys::PathKey>((*self.0).query_pathkeys).next()?;
            let members = list::pointers::<pg_sys::EquivalenceMember>((*key.pk_eclass).ec_members);
            let (_, number) = members
                .filter_map(|member| Expr::new((*member).em_expr).column())
                .find(|column| column.0 == range_index)?;
            Some((number, compat::is_descending(key), key.pk_nulls_first))
        }
    }

    /// The query level and the expression whose one value an executor parameter holds.
    pub fn scalar_subquery(self, parameter: i32) -> Option<(Self, Expr)> {
        // SAFETY: an init plan's number is its place among the run's subroots, which outlive this level.
        unsafe {
            let mut plans =
                list::pointers::<pg_sys::SubPlan>((*self.0).init_plans).map(|plan| &*plan);
            let plan = plans.find(|plan| {
                plan.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK
                    && list::integers(plan.setParam).eq([parameter])
            })?;
            let root = Self(
                list::pointers((*(*self.0).glob).subroots)
                    .nth(plan.plan_id as usize - 1)
                    .filter(|root: &*mut pg_sys::PlannerInfo| !root.is_null())?,
            );
            let target = list::pointers::<pg_sys::TargetEntry>(root.query().targetList).next()?;
            Some((root, Expr::new((*target).expr)))
        }
    }

    /// Whether no other query level reads its rows.
    pub fn is_outermost(self) -> bool {
        // SAFETY: the root is the planner's.
        unsafe { (*self.0).parent_root.is_null() }
    }

    /// Whether it is a subquery of one column that takes no value from outside, so that the query
    /// above may look up the rows for its result.
    pub fn may_give_a_key(self) -> bool {
        // SAFETY: the parent is being planned too, and a target list holds entries.
        unsafe {
            let mut targets = list::pointers::<pg_sys::TargetEntry>(self.query().targetList);
            (*self.0)
                .parent_root
                .as_ref()
                .is_some_and(|parent| parent.plan_params.is_null())
                && targets
                    .next()
                    .is_some_and(|target| Expr::new((*target).expr).column().is_some())
                && targets.next().is_none()
        }
    }

    /// Whether this query level or one above it reads a security-barrier view.
    pub fn has_security_barrier(self) -> bool {
        // SAFETY: each level's parent is being planned too, and range tables hold entries.
        unsafe {
            let levels = std::iter::successors(self.0.as_ref(), |root| root.parent_root.as_ref());
            let mut entries = levels
                .flat_map(|root| list::pointers::<pg_sys::RangeTblEntry>((*root.parse).rtable));
            entries.any(|entry| (*entry).security_barrier)
        }
    }

    /// Resolves bound parameters and stable functions, as selectivity estimators do.
    pub fn fold(self, expr: Expr) -> Expr {
        // SAFETY: both are valid, and the result is a new tree in the current context.
        unsafe { Expr::new(pg_sys::estimate_expression_value(self.0, expr.raw())) }
    }
}

/// An empty parameter list, which the planner hands on to the hooks and has no use for itself.
///
/// # Safety
/// `attachment` outlives the run of the planner that gets the list.
pub(in crate::pg) unsafe fn parameters_carrying(attachment: &&dyn Any) -> pg_sys::ParamListInfo {
    // SAFETY: the list is new.
    unsafe {
        let parameters = pg_sys::makeParamList(0);
        (*parameters).paramFetch = Some(fetch_nothing);
        (*parameters).paramFetchArg = std::ptr::from_ref(attachment).cast_mut().cast();
        parameters
    }
}

/// Its address marks a list that carries an attachment. An empty list is never fetched from.
#[inline(never)]
unsafe extern "C-unwind" fn fetch_nothing(
    _: pg_sys::ParamListInfo,
    _: c_int,
    _: bool,
    workspace: *mut pg_sys::ParamExternData,
) -> *mut pg_sys::ParamExternData {
    // SAFETY: a fetch function is given a workspace to fill. A zeroed one is no valid parameter.
    unsafe { workspace.write(pg_sys::ParamExternData::default()) };
    workspace
}
