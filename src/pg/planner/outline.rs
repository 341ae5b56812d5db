//! A plan's steps without their estimates and expressions, to tell whether two plans differ.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, NodeTag::*, Oid, Plan, PlannedStmt};

use super::shape::inputs_of;
use crate::pg::list;

#[derive(PartialEq)]
pub struct Step<'h> {
    kind: NodeTag,
    inputs: usize,
    is_parallel: bool,
    method: Method<'h>,
}

#[derive(PartialEq)]
enum Method<'h> {
    Table(Option<Table<'h>>),
    Index {
        table: Option<Table<'h>>,
        index: Oid,
        conditions: usize,
    },
    Join(pg_sys::JoinType::Type),
    Aggregate(pg_sys::AggStrategy::Type),
    Plain,
}

/// The alias tells the sides of a self join apart.
#[derive(PartialEq)]
struct Table<'h> {
    oid: Oid,
    alias: &'h CStr,
}

/// # Safety
/// `statement` is the planner's result, and lasts for `'h`.
pub unsafe fn of<'h>(statement: *mut PlannedStmt) -> Vec<Step<'h>> {
    let mut steps = Vec::new();
    // SAFETY: the list holds plans or nulls.
    unsafe {
        let subplans = list::pointers::<Plan>((*statement).subplans).filter(|plan| !plan.is_null());
        let mut waiting = Vec::from_iter(subplans.chain([(*statement).planTree]));
        let entries = Vec::from_iter(list::pointers((*statement).rtable));
        while let Some(plan) = waiting.pop() {
            let inputs = inputs_of(plan);
            steps.push(Step {
                kind: (*plan).type_,
                inputs: inputs.len(),
                is_parallel: (*plan).parallel_aware,
                method: method_of(plan, &entries),
            });
            waiting.extend(inputs);
        }
    }
    steps
}

/// # Safety
/// `entries` is the range table of `plan`'s statement, and all last for `'h`.
unsafe fn method_of<'h>(plan: *mut Plan, entries: &[*mut pg_sys::RangeTblEntry]) -> Method<'h> {
    // SAFETY: the tag names the struct, and every entry has a name.
    unsafe {
        let table = || {
            let position = ((*plan.cast::<pg_sys::Scan>()).scanrelid as usize).checked_sub(1)?;
            let entry = &**entries.get(position)?;
            Some(Table {
                oid: entry.relid,
                alias: CStr::from_ptr((*entry.eref).aliasname),
            })
        };
        let by_index = |index, conditions| Method::Index {
            table: table(),
            index,
            conditions: list::pointers::<pg_sys::Node>(conditions).len(),
        };
        match (*plan).type_ {
            T_SeqScan | T_BitmapHeapScan | T_ForeignScan | T_CteScan | T_FunctionScan => {
                Method::Table(table())
            }
            T_IndexScan => {
                let scan = &*plan.cast::<pg_sys::IndexScan>();
                by_index(scan.indexid, scan.indexqual)
            }
            T_IndexOnlyScan => {
                let scan = &*plan.cast::<pg_sys::IndexOnlyScan>();
                by_index(scan.indexid, scan.indexqual)
            }
            T_BitmapIndexScan => {
                let scan = &*plan.cast::<pg_sys::BitmapIndexScan>();
                by_index(scan.indexid, scan.indexqual)
            }
            T_NestLoop | T_MergeJoin | T_HashJoin => {
                Method::Join((*plan.cast::<pg_sys::Join>()).jointype)
            }
            T_Agg => Method::Aggregate((*plan.cast::<pg_sys::Agg>()).aggstrategy),
            _ => Method::Plain,
        }
    }
}
