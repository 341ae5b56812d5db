//! The expressions whose distinct values core counts.

use std::ffi::c_int;

use code_estimate::IndexSet;
use pgrx::pg_sys;

use super::root::{Root, index_set};
use crate::pg::expr::Expr;
use crate::pg::{compat, list};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stage {
    GroupBy,
    Distinct,
}

/// The right side of a semi join, which core may make unique and then join as any other.
pub struct UniqueSide<'h> {
    pub rels: IndexSet,
    pub expressions: Vec<Expr<'h>>,
}

impl<'h> Root<'h> {
    /// Core opens each upper relation just before it estimates that step's groups.
    pub fn stage(self) -> Option<Stage> {
        use pg_sys::UpperRelationKind::*;
        // SAFETY: the array has a list for each kind.
        let has_begun = |kind: Type| unsafe { !(*self.raw()).upper_rels[kind as usize].is_null() };
        if has_begun(UPPERREL_ORDERED) {
            None
        } else if has_begun(UPPERREL_DISTINCT) {
            Some(Stage::Distinct)
        } else if has_begun(UPPERREL_GROUP_AGG) && !has_begun(UPPERREL_WINDOW) {
            Some(Stage::GroupBy)
        } else {
            None
        }
    }

    pub fn has_having(self) -> bool {
        !self.query().havingQual.is_null()
    }

    pub fn has_grouping_sets(self) -> bool {
        !self.query().groupingSets.is_null()
    }

    /// The very nodes that core passes to `estimate_num_groups` at that stage.
    pub fn grouped_expressions(self, stage: Stage) -> Vec<Expr<'h>> {
        // SAFETY: the clauses refer to the target list, whose expressions are the planner's.
        unsafe {
            let (group_by, distinct) = compat::grouping_clauses(&*self.raw());
            let clauses = if stage == Stage::GroupBy {
                group_by
            } else {
                distinct
            };
            let expressions = pg_sys::get_sortgrouplist_exprs(clauses, self.query().targetList);
            list::pointers::<pg_sys::Node>(expressions)
                .map(|expr| Expr::new(expr))
                .collect()
        }
    }

    pub fn grouping_sets(self) -> Vec<Vec<Expr<'h>>> {
        let query = self.query();
        // SAFETY: each set is by now a list of references to the target list.
        unsafe {
            let expression = |reference: c_int| {
                Expr::new((*pg_sys::get_sortgroupref_tle(reference as u32, query.targetList)).expr)
            };
            let sets = list::pointers::<pg_sys::List>(query.groupingSets);
            sets.map(|set| list::integers(set).map(expression).collect())
                .collect()
        }
    }

    pub fn unique_sides(self) -> impl Iterator<Item = UniqueSide<'h>> {
        // SAFETY: the lists and the sets are the planner's.
        unsafe {
            let joins = list::pointers::<pg_sys::SpecialJoinInfo>((*self.raw()).join_info_list);
            joins
                .filter(|&join| !(*join).semi_rhs_exprs.is_null())
                .map(|join| UniqueSide {
                    rels: index_set((*join).syn_righthand),
                    expressions: list::pointers::<pg_sys::Node>((*join).semi_rhs_exprs)
                        .map(|expr| Expr::new(expr))
                        .collect(),
                })
        }
    }
}
