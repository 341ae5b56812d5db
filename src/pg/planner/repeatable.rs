//! Whether two plans for one query level may run side by side, with nobody the wiser.
//!
//! Anything that is not known to be harmless rules that out.

use pgrx::pg_sys::{self, NodeTag::*, PlannerInfo};

use super::flow::Flow;
use super::index::IndexPath;
use super::path::Path;
use super::root::Root;
use crate::pg::{interrupts, list};

impl Root<'_> {
    /// Whether running a part of this level twice, or in vain, has no effect. Its own `FOR UPDATE`
    /// does not count, since that stays above a hedge.
    pub fn is_repeatable(self) -> bool {
        // SAFETY: each root has a query.
        unsafe {
            let is_harmless = |root: *mut PlannerInfo| {
                !Root::new(root).locks_rows()
                    && (*(*root).parse).commandType == pg_sys::CmdType::CMD_SELECT
                    && !pg_sys::contain_volatile_functions((*root).parse.cast())
            };
            // A subplan is shared by both plans, and each may hold a hash table of its rows. If
            // those change with an outer row, only one of the tables might hear of it.
            let shares_changing_rows = self.is_correlated() && self.has_subplans();
            !shares_changing_rows
                && !pg_sys::contain_volatile_functions((*self.raw()).parse.cast())
                && self.subplan_roots().all(is_harmless)
        }
    }

    /// Whether it, or a level above it, takes values from an outer row or from a recursion.
    pub fn is_correlated(self) -> bool {
        // SAFETY: each level's parent is being planned too, and lists what its subquery has taken.
        self.levels_above().any(|above| unsafe {
            !(*above.raw()).plan_params.is_null() || (*above.raw()).hasRecursion
        })
    }

    /// Whether one statement may ask it the same question twice. Core copies a subquery in an
    /// expression to each place that refers to its value.
    pub(super) fn may_be_asked_twice(self) -> bool {
        self.is_correlated() || self.is_subplan() || self.levels_above().any(Self::is_subplan)
    }

    /// The statement's CTEs and its subqueries in expressions, as far as they are planned.
    fn subplan_roots(self) -> impl Iterator<Item = *mut PlannerInfo> {
        // SAFETY: the list holds roots or nulls, and grows only when another subquery is planned.
        unsafe { list::pointers::<PlannerInfo>((*(*self.raw()).glob).subroots) }
            .filter(|root| !root.is_null())
    }

    fn locks_rows(self) -> bool {
        interrupts::check_stack_depth();
        let subqueries = self.rels().map(|rel| rel.info().subroot);
        // SAFETY: the root is the planner's, and so is that of each subquery.
        unsafe {
            !(*self.raw()).rowMarks.is_null()
                || (subqueries.filter(|root| !root.is_null()))
                    .any(|root| Root::new(root).locks_rows())
        }
    }

    fn has_subplans(self) -> bool {
        // `min` and `max` are planned in a copy of their level.
        let own = self
            .parent()
            .filter(|_| self.is_min_or_max())
            .unwrap_or(self);
        self.subplan_roots().any(|subplan| {
            // SAFETY: a root outlasts the planning.
            let subplan = unsafe { Root::new(subplan) };
            subplan.levels_above().any(|above| above == own)
        })
    }

    /// Core changes these parts of a subquery's state when it makes its plan.
    pub(super) fn can_be_planned_twice(self) -> bool {
        // SAFETY: the root is the planner's.
        let root = unsafe { &*self.raw() };
        root.append_rel_list.is_null() && root.rowMarks.is_null() && !self.has_subplans()
    }
}

impl<'p> Path<'p> {
    /// Whether it can be one of a hedge's plans. `root` is its query level.
    pub fn is_repeatable(self, root: Root<'p>) -> bool {
        interrupts::check_stack_depth();
        if let Flow::Subquery { root, input } = self.flow(root) {
            return root.can_be_planned_twice() && input.is_repeatable(root);
        }
        let is_known = match self.data().pathtype {
            T_SeqScan | T_BitmapHeapScan | T_TidScan | T_TidRangeScan | T_FunctionScan
            | T_ValuesScan | T_CteScan => true,
            // A search that gives up early would win the race by missing rows.
            T_IndexScan | T_IndexOnlyScan => {
                !self.index().is_some_and(IndexPath::may_be_approximate)
            }
            T_Append | T_MergeAppend | T_Sort | T_IncrementalSort | T_Material | T_Memoize
            | T_Unique | T_Group | T_Limit | T_ProjectSet | T_Gather | T_GatherMerge => true,
            // Core rewrites a join of partitions in place.
            T_NestLoop | T_MergeJoin | T_HashJoin => self.rel(root).parent_rels().is_none(),
            T_Agg => self.data().type_ != T_GroupingSetsPath,
            T_Result => self.data().type_ != T_MinMaxAggPath,
            T_CustomScan => self.is_hedge(),
            _ => false,
        };
        is_known && (self.inputs().into_iter()).all(|input| input.is_repeatable(root))
    }
}
