//! What a plan carries from the planner to the executor, through the plan cache too.
//!
//! A plan has no field for an extension, so it all goes where core copies it and does not look:
//!
//! | What | Where |
//! |---|---|
//! | Whose plan it is, and how it was made | A dependency on a catalog cache that does not exist |
//! | Its query id | A dependency on a function with that hash, so that a message can invalidate it |
//! | The query as it was before planning | The `subquery` of a range table entry that is a table |

use std::ffi::c_int;

use code_verdict::Side;
use pgrx::PgBox;
use pgrx::pg_sys::{self, NodeTag, Oid, PlanInvalItem, PlannedStmt, Query, RangeTblEntry};

use crate::pg::{compat, list};

const NO_CACHE: c_int = -0xC0DE;
const FUNCTIONS: c_int = pg_sys::SysCacheIdentifier::PROCOID as c_int;

/// The values that a plan was made for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Parameters {
    Bound,
    Open,
    /// Open, because the plan cache found that cheap enough. The models might have kept it from that.
    OpenByCost,
}

#[derive(Clone, Copy)]
pub struct Mark {
    pub side: Side,
    pub parameters: Parameters,
    /// The planner's cursor options.
    pub options: u16,
}

impl Mark {
    fn to_bits(self) -> u32 {
        let [low, high] = self.options.to_le_bytes();
        u32::from_le_bytes([self.side as u8, self.parameters as u8, low, high])
    }

    fn from_bits(bits: u32) -> Self {
        use Parameters::{Bound, Open, OpenByCost};
        let [side, parameters, low, high] = bits.to_le_bytes();
        Self {
            side: Side::BOTH[usize::from(side)],
            parameters: [Bound, Open, OpenByCost][usize::from(parameters)],
            options: u16::from_le_bytes([low, high]),
        }
    }

    /// `query` may be null.
    ///
    /// # Safety
    /// `plan` is the planner's result, and both are in the current memory context.
    pub unsafe fn attach(self, plan: *mut PlannedStmt, query: *mut Query) {
        // SAFETY: a zeroed node is valid, as makeNode's is, and the caller vouches for the plan.
        unsafe {
            let of_statement = (FUNCTIONS, hash_of(compat::query_id_of_plan(plan)));
            for (cache, hash) in [(NO_CACHE, self.to_bits()), of_statement] {
                let mut item = PgBox::<PlanInvalItem>::alloc_node(NodeTag::T_PlanInvalItem);
                (item.cacheId, item.hashValue) = (cache, hash);
                (*plan).invalItems = pg_sys::lappend((*plan).invalItems, item.into_pg().cast());
            }
            if let Some(entry) = carrier(plan) {
                (*entry).subquery = query;
            }
        }
    }

    /// It raises no error.
    ///
    /// # Safety
    /// `plan` is valid.
    #[inline]
    pub unsafe fn of(plan: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: the list holds such items.
        unsafe {
            let mut items = list::pointers::<PlanInvalItem>((*plan).invalItems);
            let item = items.find(|&item| (*item).cacheId == NO_CACHE)?;
            Some(Self::from_bits((*item).hashValue))
        }
    }
}

/// # Safety
/// `plan` is valid.
unsafe fn carrier(plan: *mut PlannedStmt) -> Option<*mut RangeTblEntry> {
    // SAFETY: the list holds entries.
    unsafe {
        list::pointers::<RangeTblEntry>((*plan).rtable)
            .find(|&entry| (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION)
    }
}

/// # Safety
/// `plan` has a mark.
pub unsafe fn carried_query(plan: *mut PlannedStmt) -> Option<*mut Query> {
    // SAFETY: the caller vouches for the plan.
    unsafe { carrier(plan).map(|entry| (*entry).subquery) }.filter(|query| !query.is_null())
}

/// Never zero, which would stand for all functions.
fn hash_of(query_id: i64) -> u32 {
    (query_id as u32).max(1)
}

/// Has this connection's cached plans of a statement made again before their next run.
pub fn replan_here(query_id: i64) {
    // SAFETY: the callbacks only mark what they have cached, as for any message.
    unsafe { pg_sys::CallSyscacheCallbacks(FUNCTIONS, hash_of(query_id)) };
}

/// The same for all connections to a database. It needs no transaction, so it works on a standby.
pub fn replan_everywhere(database: Oid, query_id: i64) {
    let message = pg_sys::SharedInvalidationMessage {
        cc: pg_sys::SharedInvalCatcacheMsg {
            id: FUNCTIONS as i8,
            dbId: database,
            hashValue: hash_of(query_id),
        },
    };
    // SAFETY: it copies the message. At worst, some function's catalog row is read again.
    unsafe { pg_sys::SendSharedInvalidMessages(&message, 1) };
    // This connection would read the message only with its next lock or transaction.
    replan_here(query_id);
}
