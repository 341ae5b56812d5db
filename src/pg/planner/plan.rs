//! A whole statement before and after planning.

use std::any::Any;
use std::ffi::{c_char, c_int};
use std::marker::PhantomData;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::root;
use crate::pg::list;
use crate::pg::memory::Arena;

/// A copy of a query that the planner has not changed.
pub struct Unplanned<'h> {
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    /// Holds the query.
    _memory: Arena,
    _text: PhantomData<&'h c_char>,
}

#[derive(Clone, Copy)]
pub struct Planned<'h>(
    *mut pg_sys::PlannedStmt,
    PhantomData<&'h pg_sys::PlannedStmt>,
);

/// The choices that make one plan differ from another by more than a small factor.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PlanShape {
    pub indexes: Vec<Oid>,
    pub has_sequential_scan: bool,
    pub has_sort: bool,
    pub has_intersection: bool,
    pub has_append: bool,
    pub has_nested_loop: bool,
    pub has_hash_join: bool,
    pub has_merge_join: bool,
}

impl PlanShape {
    /// Whether it makes all of `other`'s choices, as a hedge makes those of both its plans.
    pub fn includes(&self, other: &Self) -> bool {
        let methods = |shape: &Self| {
            [
                shape.has_sequential_scan,
                shape.has_sort,
                shape.has_intersection,
                shape.has_append,
                shape.has_nested_loop,
                shape.has_hash_join,
                shape.has_merge_join,
            ]
        };
        let mut pairs = methods(self).into_iter().zip(methods(other));
        pairs.all(|(is_own, is_others)| is_own || !is_others)
            && (other.indexes.iter()).all(|index| self.indexes.contains(index))
    }
}

impl Unplanned<'_> {
    /// # Safety
    /// `query` is rewritten, its relations are locked, and `text` lasts as long as the result.
    pub(in crate::pg) unsafe fn copy(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
    ) -> Self {
        let memory = Arena::new();
        // SAFETY: the caller vouches for the query, and only the copy is changed.
        let query = memory.run(|| unsafe {
            let copy = pg_sys::copyObjectImpl(query.cast()).cast::<pg_sys::Query>();
            // So that pg_stat_statements does not count our plans as the user's.
            (*copy).queryId = 0;
            copy
        });
        Self {
            query,
            text,
            options,
            _memory: memory,
            _text: PhantomData,
        }
    }

    /// Plans it once more, and lends the plan to `read`. The hooks find `attachment` through
    /// `Root::attachment`.
    pub fn plan<R>(&self, attachment: &dyn Any, read: impl FnOnce(Planned) -> R) -> R {
        // SAFETY: the planner gets a copy, and the plan lasts as long as the arena.
        Arena::new().run(|| unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            read(Planned::new(root::plan(
                query,
                self.text,
                self.options,
                Some(attachment),
            )))
        })
    }
}

impl Planned<'_> {
    /// # Safety
    /// `planned` is the planner's result, and lasts as long as the handle.
    pub(in crate::pg) unsafe fn new(planned: *mut pg_sys::PlannedStmt) -> Self {
        Self(planned, PhantomData)
    }

    /// The entries in its range table, one for each partition too.
    pub fn relations(self) -> usize {
        // SAFETY: it is a list.
        unsafe { list::pointers::<pg_sys::RangeTblEntry>((*self.0).rtable) }.len()
    }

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
                        shape.has_append = true;
                        waiting
                            .extend(list::pointers((*plan.cast::<pg_sys::Append>()).appendplans));
                    }
                    NodeTag::T_MergeAppend => {
                        shape.has_append = true;
                        waiting.extend(list::pointers(
                            (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                        ));
                    }
                    NodeTag::T_BitmapAnd => {
                        shape.has_intersection = true;
                        waiting.extend(list::pointers(
                            (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
                        ));
                    }
                    NodeTag::T_BitmapOr => waiting.extend(list::pointers(
                        (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
                    )),
                    NodeTag::T_CustomScan => waiting.extend(list::pointers(
                        (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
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
