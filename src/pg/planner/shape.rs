//! What a finished plan does, in outline.

use pgrx::pg_sys::{self, NodeTag::*, Oid, Plan};

use crate::pg::{hedge, list};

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
    /// It has a hedge, both of whose plans are counted here.
    pub has_both_plans: bool,
}

impl PlanShape {
    /// Whether it is `other`, or a hedge that may well run `other`.
    pub fn includes(&self, other: &Self) -> bool {
        if !self.has_both_plans {
            return self == other;
        }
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

    /// # Safety
    /// Each of `waiting` is a plan or null.
    pub(super) unsafe fn of(mut waiting: Vec<*mut Plan>) -> Self {
        let mut shape = Self::default();
        while let Some(plan) = waiting.pop() {
            if plan.is_null() {
                continue;
            }
            // SAFETY: the caller vouches for the plans.
            unsafe {
                shape.add(plan);
                let mut inputs = inputs_of(plan);
                if (*plan).type_ == T_CustomScan && hedge::is_hedge_plan(plan) {
                    // A bitmap cannot be paused, so any run may have to pay for that plan.
                    match inputs.iter().find(|&&input| has_bitmap(input)) {
                        Some(&input) => inputs = vec![input],
                        None => shape.has_both_plans = true,
                    }
                }
                waiting.extend(inputs);
            }
        }
        shape.indexes.sort_unstable_by_key(|index| index.to_u32());
        shape.indexes.dedup();
        shape
    }

    /// # Safety
    /// `plan` is valid.
    unsafe fn add(&mut self, plan: *mut Plan) {
        // SAFETY: the tag names the struct.
        unsafe {
            match (*plan).type_ {
                T_SeqScan => self.has_sequential_scan = true,
                T_Sort => self.has_sort = true,
                T_NestLoop => self.has_nested_loop = true,
                T_HashJoin => self.has_hash_join = true,
                T_MergeJoin => self.has_merge_join = true,
                T_Append | T_MergeAppend => self.has_append = true,
                T_BitmapAnd => self.has_intersection = true,
                T_IndexScan => self
                    .indexes
                    .push((*plan.cast::<pg_sys::IndexScan>()).indexid),
                T_IndexOnlyScan => self
                    .indexes
                    .push((*plan.cast::<pg_sys::IndexOnlyScan>()).indexid),
                T_BitmapIndexScan => self
                    .indexes
                    .push((*plan.cast::<pg_sys::BitmapIndexScan>()).indexid),
                _ => {}
            }
        }
    }
}

/// # Safety
/// `plan` is valid.
pub(super) unsafe fn inputs_of(plan: *mut Plan) -> Vec<*mut Plan> {
    // SAFETY: the tag names the struct, and the lists hold plans.
    unsafe {
        let listed = match (*plan).type_ {
            T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
            T_MergeAppend => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
            T_BitmapAnd => (*plan.cast::<pg_sys::BitmapAnd>()).bitmapplans,
            T_BitmapOr => (*plan.cast::<pg_sys::BitmapOr>()).bitmapplans,
            T_CustomScan => (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
            T_SubqueryScan => return vec![(*plan.cast::<pg_sys::SubqueryScan>()).subplan],
            _ => std::ptr::null_mut(),
        };
        let sides = [(*plan).lefttree, (*plan).righttree].into_iter();
        (sides
            .filter(|side| !side.is_null())
            .chain(list::pointers(listed)))
        .collect()
    }
}

/// # Safety
/// `plan` is valid.
unsafe fn has_bitmap(plan: *mut Plan) -> bool {
    let mut waiting = vec![plan];
    while let Some(plan) = waiting.pop() {
        // SAFETY: the caller vouches for the first plan, and so for its inputs.
        unsafe {
            if (*plan).type_ == T_BitmapHeapScan {
                return true;
            }
            waiting.extend(inputs_of(plan));
        }
    }
    false
}
