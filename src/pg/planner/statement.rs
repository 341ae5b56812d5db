//! A whole statement before and after planning.

use std::any::Any;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::root::parameters_carrying;
use crate::pg::list;

/// A copy of a query, taken before the planner changed it.
pub struct Unplanned {
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
}

#[derive(Clone, Copy)]
pub struct Planned(pub(in crate::pg) *mut pg_sys::PlannedStmt);

/// The choices that make one plan differ from another by more than a small factor.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PlanShape {
    pub indexes: Vec<Oid>,
    pub has_sequential_scan: bool,
    pub has_sort: bool,
    pub has_intersection: bool,
    pub has_nested_loop: bool,
    pub has_hash_join: bool,
    pub has_merge_join: bool,
}

impl Unplanned {
    /// # Safety
    /// The arguments are those of a running `planner_hook`, which outlives the result.
    pub(in crate::pg) unsafe fn copy(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
    ) -> Self {
        Self {
            // SAFETY: the caller vouches for the query.
            query: unsafe { pg_sys::copyObjectImpl(query.cast()).cast() },
            text,
            options,
        }
    }

    pub fn text_address(&self) -> usize {
        self.text.addr()
    }

    /// Plans it once more in the current memory context. The hooks find `attachment` through
    /// `Root::attachment`.
    pub fn plan(&self, attachment: &dyn Any) -> Planned {
        // SAFETY: the planner gets a copy, and the attachment outlives its run.
        unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            Planned(pg_sys::planner(
                query,
                self.text,
                self.options,
                parameters_carrying(&attachment),
            ))
        }
    }
}

impl Planned {
    pub fn cost(self) -> f64 {
        // SAFETY: a planned statement has a plan.
        unsafe { (*(*self.0).planTree).total_cost }
    }

    /// This is what the plan cache compares with the custom plans' costs.
    pub fn set_cost(self, cost: f64) {
        // SAFETY: nothing that runs the plan reads its cost.
        let plan = unsafe { &mut *(*self.0).planTree };
        (plan.startup_cost, plan.total_cost) = (plan.startup_cost.min(cost), cost);
    }

    pub fn shape(self) -> PlanShape {
        let mut shape = PlanShape::default();
        // SAFETY: each node's tag names its struct, and the lists hold plans or nulls.
        unsafe {
            let mut waiting: Vec<*mut pg_sys::Plan> = list::pointers((*self.0).subplans)
                .chain([(*self.0).planTree])
                .collect();
            while let Some(plan) = waiting.pop() {
                let Some(node) = plan.as_ref() else { continue };
                waiting.extend([node.lefttree, node.righttree]);
                match node.type_ {
                    NodeTag::T_SeqScan => shape.has_sequential_scan = true,
                    NodeTag::T_Sort => shape.has_sort = true,
                    NodeTag::T_NestLoop => shape.has_nested_loop = true,
                    NodeTag::T_HashJoin => shape.has_hash_join = true,
                    NodeTag::T_MergeJoin => shape.has_merge_join = true,
                    NodeTag::T_IndexScan => shape
                        .indexes
                        .push((*plan.cast::<pg_sys::IndexScan>()).indexid),
                    NodeTag::T_IndexOnlyScan => shape
                        .indexes
                        .push((*plan.cast::<pg_sys::IndexOnlyScan>()).indexid),
                    NodeTag::T_BitmapIndexScan => shape
                        .indexes
                        .push((*plan.cast::<pg_sys::BitmapIndexScan>()).indexid),
                    NodeTag::T_Append => {
                        waiting.extend(list::pointers((*plan.cast::<pg_sys::Append>()).appendplans))
                    }
                    NodeTag::T_MergeAppend => waiting.extend(list::pointers(
                        (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                    )),
                    NodeTag::T_BitmapAnd => {
                        shape.has_intersection = true;
                        waiting.extend(list::pointers(
                            (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
                        ));
                    }
                    NodeTag::T_BitmapOr => waiting.extend(list::pointers(
                        (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
                    )),
                    NodeTag::T_SubqueryScan => {
                        waiting.push((*plan.cast::<pg_sys::SubqueryScan>()).subplan)
                    }
                    _ => {}
                }
            }
        }
        shape.indexes.sort_unstable_by_key(|index| index.to_u32());
        shape.indexes.dedup();
        shape
    }
}
