//! One query level.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::marker::PhantomData;

use code_estimate::IndexSet;
use pgrx::pg_sys::{self, AttrNumber as Attno, NodeTag};
use pgrx::{PgBox, PgMemoryContexts};

use crate::pg::expr::{Expr, NodeId};
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::{compat, list};

/// The state of planning one query level.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Root<'h>(
    *mut pg_sys::PlannerInfo,
    PhantomData<&'h pg_sys::PlannerInfo>,
);

pub struct SortColumn {
    pub number: Attno,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// # Safety
/// `set` is null or a bitmap set.
#[inline]
pub(super) unsafe fn index_set(set: *const pg_sys::Bitmapset) -> IndexSet {
    // SAFETY: the set has as many words as it says.
    IndexSet::from_words(unsafe {
        set.as_ref()
            .map_or(&[], |set| set.words.as_slice(set.nwords as usize))
    })
}

impl<'h> Root<'h> {
    /// # Safety
    /// `root` is the planner's, and lasts for `'h`.
    pub(in crate::pg) unsafe fn new(root: *mut pg_sys::PlannerInfo) -> Self {
        Self(root, PhantomData)
    }

    pub fn id(self) -> NodeId {
        NodeId::of(self.0)
    }

    /// The same for all the query levels of one run of the planner.
    pub fn planning_id(self) -> NodeId {
        // SAFETY: the handle is valid.
        NodeId::of(unsafe { (*self.0).glob })
    }

    /// Just enough state to fold constants in `query`, as core sets up for CLUSTER.
    ///
    /// # Safety
    /// `query` and the current memory context last for `'h`.
    pub(in crate::pg) unsafe fn standalone(query: *mut pg_sys::Query) -> Self {
        // SAFETY: zeroed nodes are valid, as makeNode's are.
        unsafe {
            let mut root = PgBox::<pg_sys::PlannerInfo>::alloc_node(NodeTag::T_PlannerInfo);
            root.glob =
                PgBox::<pg_sys::PlannerGlobal>::alloc_node(NodeTag::T_PlannerGlobal).into_pg();
            root.parse = query;
            root.planner_cxt = pg_sys::CurrentMemoryContext;
            Self::new(root.into_pg())
        }
    }

    pub(in crate::pg) fn raw(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    /// Runs `cleanup`, which must raise no error, when the planner's memory is freed. That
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
        // SAFETY: every root has a `glob`. Only `plan` sets that fetch function,
        // beside a pointer that outlives the run.
        unsafe {
            let parameters = (*(*self.0).glob).boundParams.as_ref()?;
            let is_ours = parameters.paramFetch? as *const () == fetch_value as *const ();
            let attachment = is_ours.then(|| *parameters.paramFetchArg.cast::<&dyn Any>())?;
            attachment.downcast_ref().cloned()
        }
    }

    pub(super) fn query(&self) -> &pg_sys::Query {
        // SAFETY: a root has a query for as long as it lives.
        unsafe { &*(*self.0).parse }
    }

    /// The relations of its FROM clause. Known once they are sized.
    pub fn base_rels(self) -> IndexSet {
        // SAFETY: the set is the planner's.
        unsafe { index_set((*self.0).all_baserels) }
    }

    pub fn has_limit(self) -> bool {
        !self.query().limitCount.is_null()
    }

    /// How many of the `rows` of its scans and joins it needs at least. `None` if it reads all.
    pub fn wanted_rows(self, rows: f64) -> Option<f64> {
        // SAFETY: the root is the planner's.
        let (fraction, query) = (unsafe { (*self.0).tuple_fraction }, self.query());
        if fraction <= 0.0 || (query.hasAggs && query.groupClause.is_null()) {
            None
        } else if fraction >= 1.0 {
            Some(fraction)
        } else {
            // A cursor, or a LIMIT that is not known yet.
            Some((fraction * rows).max(1.0))
        }
    }

    /// Its `LIMIT` and `OFFSET` together, if they are known and count the rows of its scans and joins.
    pub fn page_rows(self) -> Option<f64> {
        // SAFETY: the root is the planner's.
        Some(unsafe { (*self.0).limit_tuples }).filter(|&rows| rows > 0.0)
    }

    /// Whether it has GROUP BY or DISTINCT.
    pub fn has_grouping_step(self) -> bool {
        !self.query().groupClause.is_null() || !self.query().distinctClause.is_null()
    }

    /// The first key of the order that it wants, if that is a column of this table.
    pub fn first_sort_column(self, range_index: usize) -> Option<SortColumn> {
        // SAFETY: the lists hold the planner's keys, and their classes' members.
        unsafe {
            let key = &*list::pointers::<pg_sys::PathKey>((*self.0).query_pathkeys).next()?;
            let members = list::pointers::<pg_sys::EquivalenceMember>((*key.pk_eclass).ec_members);
            let mut columns = members.filter_map(|member| Expr::new((*member).em_expr).column());
            let (_, number) = columns.find(|&(table, _)| table == range_index)?;
            Some(SortColumn {
                number,
                is_descending: compat::is_descending(key),
                has_nulls_first: key.pk_nulls_first,
            })
        }
    }

    /// The query level and the expression whose one value an executor parameter holds, or whose
    /// values it holds as an array.
    pub fn subquery_behind(self, parameter: i32, is_array: bool) -> Option<(Self, Expr<'h>)> {
        use pg_sys::SubLinkType::{ARRAY_SUBLINK, EXPR_SUBLINK};
        let kind = if is_array {
            ARRAY_SUBLINK
        } else {
            EXPR_SUBLINK
        };
        // SAFETY: an init plan's number is its place among the run's subroots, which outlive this
        // level.
        unsafe {
            let mut plans =
                list::pointers::<pg_sys::SubPlan>((*self.0).init_plans).map(|plan| &*plan);
            let plan = plans.find(|plan| {
                plan.subLinkType == kind && list::integers(plan.setParam).eq([parameter])
            })?;
            let root = Self::new(
                list::pointers((*(*self.0).glob).subroots)
                    .nth(plan.plan_id as usize - 1)
                    .filter(|root: &*mut pg_sys::PlannerInfo| !root.is_null())?,
            );
            let target = list::pointers::<pg_sys::TargetEntry>(root.query().targetList).next()?;
            Some((root, Expr::new((*target).expr)))
        }
    }

    pub fn parent(self) -> Option<Self> {
        // SAFETY: a level's parent is being planned too.
        let parent = unsafe { (*self.0).parent_root };
        (!parent.is_null()).then_some(Self(parent, PhantomData))
    }

    pub(super) fn levels_above(self) -> impl Iterator<Item = Self> {
        std::iter::successors(self.parent(), |level| level.parent())
    }

    /// Subqueries in expressions and CTEs are planned before their parent's FROM clause is.
    pub(super) fn is_in_from_clause(self) -> bool {
        // SAFETY: the parent is the planner's.
        (self.parent()).is_some_and(|parent| unsafe { !(*parent.0).simple_rel_array.is_null() })
    }

    /// Whether it is a CTE, or a subquery in an expression.
    pub(super) fn is_subplan(self) -> bool {
        !self.is_outermost() && !self.is_in_from_clause()
    }

    /// Whether the level above takes its result as a value, and not as rows to join.
    pub fn is_in_expression(self) -> bool {
        // SAFETY: the parent is being planned too. It lists each CTE's plan once that is made.
        let is_planning_ctes = |parent: Self| unsafe {
            list::integers((*parent.0).cte_plan_ids).count()
                < list::pointers::<pg_sys::CommonTableExpr>(parent.query().cteList).len()
        };
        self.is_subplan() && !self.parent().is_some_and(is_planning_ctes)
    }

    /// Whether core has made it up for an aggregate. That is the one kind of level which is planned
    /// after its parent's aggregates are listed, and before its FROM clause is.
    pub fn is_min_or_max(self) -> bool {
        // SAFETY: the parent is the planner's.
        (self.parent()).is_some_and(|parent| unsafe { !(*parent.0).agginfos.is_null() })
            && !self.is_in_from_clause()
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
    pub fn fold(self, expr: Expr) -> OwnedExpr {
        // SAFETY: it builds on the expression in the current context, and copies a parameter's
        // value.
        unsafe {
            OwnedExpr::made_from(expr, |copy| pg_sys::estimate_expression_value(self.0, copy))
        }
    }
}

/// Plans a query in the current memory context, through the hooks of all extensions. Ours find
/// `attachment` through [`Root::attachment`].
///
/// # Safety
/// `query` is rewritten and given up to the planner, and `text` is its source. `values` is null, or
/// a plain list for its parameters.
pub(in crate::pg) unsafe fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    mut values: pg_sys::ParamListInfo,
    attachment: Option<&dyn Any>,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the caller vouches for the query, and the attachment outlives the call.
    unsafe {
        // The list of values reaches every hook, and has a field that the planner has no use for.
        if let Some(attachment) = &attachment {
            values = if values.is_null() {
                pg_sys::makeParamList(0)
            } else {
                pg_sys::copyParamList(values)
            };
            (*values).paramFetch = Some(fetch_value);
            (*values).paramFetchArg = std::ptr::from_ref(attachment).cast_mut().cast();
        }
        pg_sys::planner(query, text, options, values)
    }
}

/// Does what core does without it. Its address marks a list that carries an attachment.
#[inline(never)]
unsafe extern "C-unwind" fn fetch_value(
    values: pg_sys::ParamListInfo,
    number: c_int,
    _is_speculative: bool,
    _workspace: *mut pg_sys::ParamExternData,
) -> *mut pg_sys::ParamExternData {
    // SAFETY: core asks only for a number from 1 to the list's length.
    unsafe { (*values).params.as_mut_ptr().add(number as usize - 1) }
}
