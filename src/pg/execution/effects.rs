//! Finds calls whose effects a read-only subtransaction would neither refuse nor undo.

use pgrx::pg_sys::{self, NodeTag, Query};

use crate::pg::routine::{Routine, Volatility};
use crate::pg::{tree, types};

/// The beginnings of the names of core's volatile functions that are known to leave nothing behind.
const HARMLESS: [&str; 9] = [
    "clock_timestamp",
    "gen_random_uuid",
    "nextval",
    "pg_sleep",
    "random",
    "set_config",
    "setval",
    "timeofday",
    "uuidv",
];

fn acts_outside_transaction(function: pg_sys::Oid, routine: &Routine) -> bool {
    let has_harmless_name = (HARMLESS.iter()).any(|name| routine.name.starts_with(name.as_bytes()));
    routine.is_compiled
        && routine.volatility == Volatility::Volatile
        && !(types::is_built_in(function) && has_harmless_name)
}

/// The name of one such as `pg_terminate_backend`, `pg_advisory_lock` or `dblink_exec`.
///
/// # Safety
/// `query` is analysed.
pub unsafe fn first_lasting_call(query: *mut Query) -> Option<String> {
    let mut found = None;
    // SAFETY: the caller vouches for the query, and the tag is checked before the cast.
    unsafe {
        tree::for_each_node(query, &mut |node, _| {
            if found.is_none() && (*node).type_ == NodeTag::T_FuncExpr {
                let function = (*node.cast::<pg_sys::FuncExpr>()).funcid;
                found = Routine::find(function)
                    .filter(|routine| acts_outside_transaction(function, routine));
            }
        });
    }
    found.map(|routine| String::from_utf8_lossy(&routine.name).into_owned())
}
