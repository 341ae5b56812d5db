//! Whether a table's rows are where a scan of its heap finds them.
//!
//! An extension may keep some elsewhere, compressed or on other servers, and leave the heap empty
//! or out of date. Whichever it is, it must change the plan of a query on the table to bring those
//! rows in. So this asks the planner, with all its hooks, how it would read the table.

use std::ptr::null_mut;
use std::time::Duration;

use pgrx::pg_sys::{self, NodeTag};

use super::memory::Scratch;
use super::relation::{Lock, Relation};
use super::time_limit::TimeAllowance;
use super::{compat, inheritance, list, locks, security, session, subtransaction};

/// The plan takes well under a millisecond, unless something is wrong.
const MAX_TIME: Duration = Duration::from_secs(1);

/// False as well if that cannot be found out now.
pub fn has_rows_elsewhere(table: &Relation) -> bool {
    let ask = || ask_planner_for_rows_elsewhere(table);
    subtransaction::attempt_within(&TimeAllowance::new(MAX_TIME), ask) == Ok(true)
}

/// Like [`has_rows_elsewhere`], for a caller that limits the time and catches errors itself.
pub fn ask_planner_for_rows_elsewhere(table: &Relation) -> bool {
    // Another access method gives all its rows to a scan, whatever its plans are.
    if !table.is_heap() || !table.is_readable() {
        return false;
    }
    let settings = [(c"code.enable", c"off"), (c"constraint_exclusion", c"off")];
    Scratch::new().run(|| {
        locks::released_after(|| {
            let peek = |index| Relation::peek(index, Lock::Read);
            let indexes: Option<Vec<Relation>> = table.indexes().into_iter().map(peek).collect();
            // Planning folds the expressions of the table's indexes and statistics.
            indexes.is_some()
                && security::as_owner(table.owner(), || {
                    session::with_settings(&settings, || !is_read_by_plain_scan(table))
                })
        })
    })
}

fn is_read_by_plain_scan(table: &Relation) -> bool {
    // ONLY is left out where it makes no difference, since an extension may take it to mean the
    // heap.
    let is_only = inheritance::with_descendants(table.oid()).len() > 1;
    // SAFETY: this follows transformSelectStmt for `SELECT FROM table`, which is open and locked.
    // The query is not rewritten, so no policy applies. A node's tag names its struct.
    unsafe {
        let (state, lock) = (pg_sys::make_parsestate(null_mut()), Lock::Read as i32);
        let item = pg_sys::addRangeTableEntryForRelation(
            state,
            table.raw(),
            lock,
            null_mut(),
            !is_only,
            true,
        );
        pg_sys::addNSItemToQuery(state, item, true, true, true);
        let query = pgrx::PgBox::<pg_sys::Query>::alloc_node(NodeTag::T_Query).into_pg();
        (*query).commandType = pg_sys::CmdType::CMD_SELECT;
        (*query).canSetTag = true;
        (*query).jointree = pg_sys::makeFromExpr((*state).p_joinlist, null_mut());
        compat::take_range_table(query, state);
        pg_sys::free_parsestate(state);

        let planned = &*pg_sys::planner(query, c"SELECT".as_ptr(), 0, null_mut());
        match (*planned.planTree).type_ {
            NodeTag::T_SeqScan
            | NodeTag::T_IndexScan
            | NodeTag::T_IndexOnlyScan
            | NodeTag::T_BitmapHeapScan => {
                let position = (*planned.planTree.cast::<pg_sys::Scan>()).scanrelid as usize - 1;
                let entry = list::pointers::<pg_sys::RangeTblEntry>(planned.rtable).nth(position);
                entry.is_some_and(|entry| (*entry).relid == table.oid())
            }
            _ => false,
        }
    }
}
