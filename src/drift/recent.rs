//! The planner's view of a table's drift: measured now and then, and remembered in between.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::table::{self, Drift};
use crate::cache::Binding;
use crate::pg::relation::{Lock, Relation};
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, subtransaction};

/// How long a measurement is relied on, and how much longer for each of the model's members.
const VALID_FOR: Duration = Duration::from_secs(1);
const VALID_FOR_EACH_MEMBER: Duration = Duration::from_millis(20);
/// A measurement takes well under a millisecond, unless something is wrong.
const MAX_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Measurement {
    drift: Drift,
    at: Instant,
    pages: u32,
    analyzes: u64,
}

thread_local! {
    /// A measurement holds only for the binding that it was made for.
    static MEASUREMENTS: RefCell<FxHashMap<Oid, (Weak<Binding>, Measurement)>> = RefCell::default();
    /// Counts the changes to `pg_statistic`, of any table.
    static ANALYZES: Cell<u64> = const { Cell::new(0) };
}

pub fn note_analyze() {
    ANALYZES.set(ANALYZES.get() + 1);
}

/// How a table that now has `pages` has changed. `None` if it could not be read.
pub fn of_binding(binding: &Rc<Binding>, pages: u32) -> Option<Drift> {
    let analyzes = ANALYZES.get();
    let members = binding.loaded.record.members.len() as u32;
    let last = MEASUREMENTS.with_borrow(|all| {
        let (owner, measurement) = all.get(&binding.relation)?;
        std::ptr::eq(owner.as_ptr(), Rc::as_ptr(binding)).then_some(*measurement)
    });
    let is_recent = |last: &Measurement| {
        let tolerance = if last.drift.changed > 0.0 {
            last.pages / 100
        } else {
            0
        };
        last.analyzes == analyzes
            && last.pages.abs_diff(pages) <= tolerance
            && last.at.elapsed() < VALID_FOR + VALID_FOR_EACH_MEMBER * members
    };
    let earlier = last.map(|last| last.drift);
    if last.as_ref().is_some_and(is_recent) {
        return earlier;
    }
    // An unreadable page is the executor's to report, if the query ever gets to it.
    let measured = subtransaction::attempt_within(&TimeAllowance::new(MAX_TIME), || {
        let table = Relation::peek(binding.relation, Lock::Read)?;
        Some(table::of_member(
            &binding.loaded,
            binding.member,
            &table,
            earlier,
        ))
    });
    let Ok(Some(drift)) = measured else {
        return earlier;
    };
    let at = Instant::now();
    remember(
        binding,
        Measurement {
            drift,
            at,
            pages,
            analyzes,
        },
    );
    Some(drift)
}

fn remember(binding: &Rc<Binding>, measurement: Measurement) {
    MEASUREMENTS.with_borrow_mut(|all| {
        // Before the map grows, the entries of dropped tables make room.
        if all.len() == all.capacity() {
            all.retain(|_, (owner, _)| owner.strong_count() > 0);
        }
        all.insert(binding.relation, (Rc::downgrade(binding), measurement));
    });
}
