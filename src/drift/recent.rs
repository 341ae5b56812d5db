//! The planner's view of a table's drift: its own last verdict, another backend's, or a new one.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::table::Drift;
use super::verdict::Verdict;
use crate::cache::Binding;
use crate::pg::local::backend_local;
use crate::pg::relation::{Lock, Relation};
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, subtransaction};

/// A judgement takes a few milliseconds, unless something is wrong.
const MAX_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Remembered {
    /// It holds only for the binding that it was made for.
    owner: Weak<Binding>,
    verdict: Rc<Verdict>,
    drift: Rc<Drift>,
    analyzes: u64,
}

backend_local! {
    static REMEMBERED: FxHashMap<Oid, Remembered>
}

thread_local! {
    /// Counts the changes to `pg_statistic`, of any table.
    static ANALYZES: Cell<u64> = const { Cell::new(0) };
}

pub fn note_analyze() {
    ANALYZES.set(ANALYZES.get() + 1);
}

pub(super) fn analyzes() -> u64 {
    ANALYZES.get()
}

/// Has the next planning look for a newer verdict on the table.
pub(super) fn forget(table: Oid) {
    REMEMBERED.with_borrow_mut(|all| all.remove(&table));
}

/// How a table that now has `pages` has changed. `None` if it could not be read.
pub fn of_binding(binding: &Rc<Binding>, pages: u32) -> Option<Rc<Drift>> {
    let analyzes = analyzes();
    let last = REMEMBERED.with_borrow(|all| {
        let last = all.get(&binding.relation)?;
        std::ptr::eq(last.owner.as_ptr(), Rc::as_ptr(binding)).then(|| last.clone())
    });
    if let Some(last) = last
        .as_ref()
        .filter(|last| last.analyzes == analyzes && last.verdict.holds(pages))
    {
        return Some(last.drift.clone());
    }
    let earlier = last.map(|last| last.drift);
    let Some(verdict) = newer_verdict(binding, earlier.as_deref()) else {
        return earlier;
    };
    let drift = Rc::new(verdict.drift.clone());
    REMEMBERED.with_borrow_mut(|all| {
        // Before the map grows, the entries of dropped tables make room.
        if all.len() == all.capacity() {
            all.retain(|_, remembered| remembered.owner.strong_count() > 0);
        }
        let owner = Rc::downgrade(binding);
        all.insert(
            binding.relation,
            Remembered {
                owner,
                verdict: Rc::new(verdict),
                drift: drift.clone(),
                analyzes,
            },
        );
    });
    Some(drift)
}

fn newer_verdict(binding: &Binding, earlier: Option<&Drift>) -> Option<Verdict> {
    let (table, member) = (
        Relation::peek(binding.relation, Lock::Read)?,
        binding.member?,
    );
    let shared = match Verdict::shared(&binding.loaded, &table) {
        Some((verdict, true)) => return Some(verdict),
        shared => shared.map(|(verdict, _)| verdict.drift),
    };
    // An unreadable page is the executor's to report, if the query ever gets to it.
    let judge = || {
        Verdict::reach(
            &binding.loaded,
            member,
            &table,
            shared.as_ref().or(earlier),
            None,
        )
    };
    subtransaction::attempt_within(&TimeAllowance::new(MAX_TIME), judge).ok()
}
