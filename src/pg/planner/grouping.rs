//! What core is grouping by, once a query level's scans and joins are planned.

use std::ffi::c_int;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::any_rel::AnyRel;
use super::rel::Rel;
use super::root::Root;
use crate::pg::expr::Expr;
use crate::pg::{compat, list};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stage {
    GroupBy,
    Distinct,
}

pub struct Grouping {
    pub expressions: Vec<Expr>,
    /// Empty unless there are grouping sets.
    pub sets: Vec<Vec<Expr>>,
}

impl Root {
    /// Core opens each upper relation just before it estimates that step's groups.
    pub fn stage(self) -> Option<Stage> {
        use pg_sys::UpperRelationKind::*;
        // SAFETY: the array has a list for each kind.
        let has_begun = |kind: Type| unsafe { !(*self.0).upper_rels[kind as usize].is_null() };
        match () {
            _ if has_begun(UPPERREL_ORDERED) => None,
            _ if has_begun(UPPERREL_DISTINCT) => Some(Stage::Distinct),
            _ if has_begun(UPPERREL_WINDOW) => None,
            _ => has_begun(UPPERREL_GROUP_AGG).then_some(Stage::GroupBy),
        }
    }

    pub fn has_grouping(self) -> bool {
        let query = self.query();
        !query.groupClause.is_null() || !query.distinctClause.is_null()
    }

    pub fn has_grouping_sets(self) -> bool {
        !self.query().groupingSets.is_null()
    }

    pub fn grouping(self, stage: Stage) -> Grouping {
        let query = self.query();
        // SAFETY: the clauses refer to the target list, and each grouping set is by now a list of such references.
        unsafe {
            let (group_by, distinct) = compat::grouping_clauses(&*self.0);
            let clauses = if stage == Stage::GroupBy {
                group_by
            } else {
                distinct
            };
            let expressions = list::pointers::<pg_sys::Node>(pg_sys::get_sortgrouplist_exprs(
                clauses,
                query.targetList,
            ));
            let expression = |reference: c_int| {
                Expr::new((*pg_sys::get_sortgroupref_tle(reference as u32, query.targetList)).expr)
            };
            let sets = list::pointers::<pg_sys::List>(query.groupingSets)
                .filter(|_| stage == Stage::GroupBy);
            Grouping {
                expressions: expressions.map(|expr| Expr::new(expr)).collect(),
                sets: sets
                    .map(|set| list::integers(set).map(expression).collect())
                    .collect(),
            }
        }
    }

    /// The rows of its scans and joins together.
    pub fn joined_rows(self) -> Option<f64> {
        match Vec::from_iter(self.base_rels().iter())[..] {
            [only] => self.rel(only).map(Rel::rows),
            _ => AnyRel::cheapest_joins(self).first().map(|(_, rows)| *rows),
        }
    }
}

impl AnyRel {
    /// Sets the groups of each path that computes grouping sets, before HAVING.
    pub fn resize_grouping_sets(self, groups: f64) {
        for path in self.paths() {
            // SAFETY: the tag names the struct, whose list holds rollups.
            unsafe {
                if (*path.0).type_ == NodeTag::T_GroupingSetsPath {
                    let rollups = list::pointers::<pg_sys::RollupData>(
                        (*path.0.cast::<pg_sys::GroupingSetsPath>()).rollups,
                    );
                    path.set_rows(
                        path.rows() * groups
                            / rollups
                                .map(|rollup| (*rollup).numGroups)
                                .sum::<f64>()
                                .max(1.0),
                    );
                }
            }
        }
    }
}
