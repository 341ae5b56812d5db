//! The planner's view of a table's drift: its own last verdict, another backend's, or a new one.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::verdict::{Occasion, Verdict};
use crate::cache::Binding;
use crate::pg::local::backend_local;
use crate::pg::relation::{Lock, Relation};
use crate::pg::time_limit::TimeAllowance;
use crate::pg::transaction::Moment;
use crate::pg::{Oid, subtransaction};
use crate::ration::{Rate, Ration};

/// A judgement takes a few milliseconds, unless something is wrong.
const MAX_TIME: Duration = Duration::from_secs(1);

/// On a busy server, this is how often a connection looks for signs of new rows.
const LOOK_RATE: Rate = Rate {
    interval: 20_000,
    saved: 64,
};

/// While these stay the same, nothing can have been written.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Circumstances {
    analyzes: u64,
    moment: Moment,
    pages: u32,
}

/// A verdict, and what has become of the table since. A busy one is not judged for each page it gains.
#[derive(Clone)]
pub struct Standing {
    pub verdict: Rc<Verdict>,
    /// The share of its pages that are newer than the verdict.
    pub grown: f64,
}

#[derive(Clone)]
struct Remembered {
    /// It holds only for the binding that it was made for.
    owner: Weak<Binding>,
    standing: Standing,
    checked: Circumstances,
    /// Verdicts that were not shared count against this backend all the same.
    ration: Ration,
}

backend_local! {
    static REMEMBERED: FxHashMap<Oid, Remembered>
}

thread_local! {
    /// Counts the changes to `pg_statistic`, of any table.
    static ANALYZES: Cell<u64> = const { Cell::new(0) };
    static LOOKS: Cell<Ration> = Cell::default();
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

/// For a table that the planner takes to have `pages`. `None` if it could not be read.
pub fn of_binding(binding: &Rc<Binding>, pages: u32) -> Option<Standing> {
    let now = Circumstances {
        analyzes: analyzes(),
        moment: Moment::now(),
        pages,
    };
    let last = REMEMBERED.with_borrow(|all| {
        let last = all.get(&binding.relation)?;
        std::ptr::eq(last.owner.as_ptr(), Rc::as_ptr(binding)).then(|| last.clone())
    });
    let recent = (last.as_ref())
        .filter(|last| last.checked.analyzes == now.analyzes && last.standing.verdict.is_recent());
    if let Some(last) = recent.filter(|last| !last.needs_look(now)) {
        return Some(last.standing.clone());
    }
    let ration = last.as_ref().map(|last| last.ration).unwrap_or_default();
    let look = || {
        let table = Relation::peek(binding.relation, Lock::Read)?;
        // The planner pads a small table that was never vacuumed.
        let pages = table.pages();
        let own = last.as_ref().map(|last| &last.standing.verdict);
        let verdict = match own.filter(|own| recent.is_some() && own.serves(&table, pages, ration))
        {
            Some(own) => own.clone(),
            None => Rc::new(newer_verdict(binding, &table, own.map(Rc::as_ref), ration)?),
        };
        Some(Standing {
            grown: f64::from(pages.saturating_sub(verdict.pages)) / f64::from(pages.max(1)),
            verdict,
        })
    };
    // An unreadable page is the executor's to report, if the query ever gets to it.
    let Ok(Some(standing)) = subtransaction::attempt_within(&TimeAllowance::new(MAX_TIME), look)
    else {
        let earlier = last.map(|last| last.standing);
        return earlier.filter(|earlier| !earlier.verdict.has_own_rows());
    };
    let remembered = Remembered {
        owner: Rc::downgrade(binding),
        standing: standing.clone(),
        checked: now,
        ration: ration.max(standing.verdict.ration),
    };
    REMEMBERED.with_borrow_mut(|all| {
        // Before the map grows, the entries of dropped tables make room.
        if all.len() == all.capacity() {
            all.retain(|_, remembered| remembered.owner.strong_count() > 0);
        }
        all.insert(binding.relation, remembered);
    });
    Some(standing)
}

impl Remembered {
    fn needs_look(&self, now: Circumstances) -> bool {
        if now == self.checked {
            return false;
        }
        if now.pages != self.checked.pages || self.standing.verdict.has_own_rows() {
            return true;
        }
        let left = LOOKS.get().after_turn(LOOK_RATE);
        left.inspect(|&left| LOOKS.set(left)).is_some()
    }
}

fn newer_verdict(
    binding: &Binding,
    table: &Relation,
    own: Option<&Verdict>,
    ration: Ration,
) -> Option<Verdict> {
    let (loaded, member) = (&binding.loaded, binding.member?);
    let shared = Verdict::shared(loaded, table);
    let serves = |shared: &Verdict| {
        shared.fits(loaded, table) && shared.serves(table, table.pages(), ration)
    };
    if shared.as_ref().is_some_and(serves) {
        return shared;
    }
    let occasion = Occasion {
        earlier: shared.iter().chain(own).max_by_key(|verdict| verdict.at),
        ration: Some(ration),
        has_rows_elsewhere: None,
    };
    Some(Verdict::reach(loaded, member, table, occasion))
}
