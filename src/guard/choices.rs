//! This connection's copy of the users' choices. It follows the relation cache's invalidations, so a
//! commit or a rollback reaches it, on a standby too.

use std::time::Duration;

use code_verdict::Side;
use rustc_hash::FxHashMap;

use crate::catalog::{Busy, Choices};
use crate::error;
use crate::pg::local::backend_local;
use crate::pg::subtransaction::{self, Failure};
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, plan_cache};

const MAX_LOAD_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
struct LocalCopy {
    choices: FxHashMap<i64, Side>,
    table: Option<Oid>,
    is_current: bool,
}

backend_local! {
    /// Never borrowed across a call into PostgreSQL, which could deliver an invalidation.
    static COPY: LocalCopy
}

pub fn invalidate(relation: Option<Oid>) {
    let table = COPY.with_borrow(|copy| copy.table);
    // Any new relation may be the table, if there was none.
    if relation.is_none() || table.is_none() || relation == table {
        COPY.with_borrow_mut(|copy| copy.is_current = false);
    }
    // When all relations are invalidated, core does this itself.
    if table.is_some() && relation == table {
        plan_cache::invalidate_all();
    }
}

#[inline]
pub fn of(query_id: i64) -> Option<Side> {
    if !COPY.with_borrow(|copy| copy.is_current) {
        load();
    }
    last_known(query_id)
}

/// It reads no catalog.
#[inline]
pub fn last_known(query_id: i64) -> Option<Side> {
    COPY.with_borrow(|copy| copy.choices.get(&query_id).copied())
}

/// While the table is locked, the last copy serves.
#[cold]
fn load() {
    let Ok::<_, Busy>(table) = Choices::peek() else {
        return;
    };
    // Before the rows are read, so that an invalidation meanwhile is not lost.
    COPY.with_borrow_mut(|copy| {
        (copy.table, copy.is_current) = (table.as_ref().map(Choices::oid), true);
    });
    let mut loaded = Loaded(None);
    loaded.0 = match table.filter(|table| !table.is_unused()) {
        Some(table) => read(&table),
        None => Some(FxHashMap::default()),
    };
}

/// If a cancellation ends the reading, the copy is left out of date.
struct Loaded(Option<FxHashMap<i64, Side>>);

impl Drop for Loaded {
    fn drop(&mut self) {
        COPY.with_borrow_mut(|copy| match self.0.take() {
            Some(choices) => copy.choices = choices,
            None => copy.is_current = false,
        });
    }
}

/// A damaged table costs a warning, and never the user's query.
fn read(table: &Choices) -> Option<FxHashMap<i64, Side>> {
    match subtransaction::attempt_within(&TimeAllowance::new(MAX_LOAD_TIME), || table.all()) {
        Ok(choices) => Some(choices),
        Err(Failure::Parallel) => Some(table.all()),
        Err(Failure::OutOfTime) => None,
        Err(Failure::Error(cause)) => {
            error::warn(
                format!("the choices of code_choose cannot be read: {cause}"),
                "TRUNCATE code_catalog.choices, and make them again.",
            );
            Some(FxHashMap::default())
        }
    }
}
