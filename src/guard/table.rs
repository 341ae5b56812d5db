//! The statements in shared memory.
//!
//! Every watched run looks here, so a statement is found, and a cheap run counted, without a lock:
//! each place has a few atomics, its [`Slot`]. Costly runs lock the entries.
//!
//! A statement's place is among the [`WINDOW`] that follow its hash. Places are emptied only all at
//! once, so a search ends at the first empty one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU64};

use code_verdict::{Look, Mode, PerSide, Side};

use super::entry::{Entry, Key};
use crate::pg::shared_memory::{LockedArray, SharedArray};
use crate::pg::{execution, session};
use crate::settings;

const WINDOW: usize = 32;
const EMPTY: u64 = 0;
/// While runs are prepared for a look, the entry learns so often that they have all been cheap.
const CHEAP_RUNS_PER_REPORT: u64 = 64;

/// Apart from the slots, so that a search reads few cache lines.
static HASHES: SharedArray<AtomicU64> = SharedArray::new(c"code statement hashes");
static SLOTS: SharedArray<Slot> = SharedArray::new(c"code statement slots");
static ENTRIES: LockedArray<Entry> = LockedArray::new(c"code statements");

#[derive(Default)]
struct CheapRuns {
    count: AtomicU64,
    nanoseconds: AtomicU64,
}

#[derive(Default)]
#[repr(align(64))]
struct Slot {
    // Copies of what the entry says. 0 is for `None`.
    verdict: AtomicU8,
    next_look: AtomicU8,
    is_owed_a_look: AtomicBool,
    trained_at: AtomicI64,
    // Written by cheap runs, and moved to the entry by the next holder of the lock.
    mode: AtomicU8,
    called_at: AtomicI64,
    cheap_runs: PerSide<CheapRuns>,
}

/// Where a statement was found. Another may have taken the place since.
#[derive(Clone, Copy)]
pub struct Place {
    key: Key,
    position: usize,
}

fn capacity() -> usize {
    settings::MAX_STATEMENTS.get() as usize
}

pub fn request() {
    HASHES.request(capacity());
    SLOTS.request(capacity());
    ENTRIES.request(capacity());
}

pub fn create(saved: Vec<Entry>) {
    HASHES.create(capacity());
    SLOTS.create(capacity());
    ENTRIES.create(capacity());
    for entry in saved {
        admit(entry);
    }
}

#[inline]
pub fn exists() -> bool {
    !HASHES.get().is_empty()
}

#[inline]
fn window(key: Key) -> impl Iterator<Item = usize> {
    let length = HASHES.get().len();
    let first = ((u128::from(key.hash()) * length as u128) >> 64) as usize;
    (first..length).chain(0..first).take(WINDOW)
}

#[inline]
pub fn find(key: Key) -> Option<Place> {
    let (hashes, wanted) = (HASHES.get(), key.hash());
    for position in window(key) {
        match hashes[position].load(Relaxed) {
            EMPTY => return None,
            hash if hash == wanted => return Some(Place { key, position }),
            _ => {}
        }
    }
    None
}

/// Gives a statement a place, unless another connection just has.
pub fn admit(new: Entry) -> Option<Place> {
    let (key, hashes) = (new.key, HASHES.get());
    ENTRIES.with_lock(|entries| {
        if let Some(place) = find(key) {
            return Some(place);
        }
        let empty = window(key).find(|&position| hashes[position].load(Relaxed) == EMPTY);
        let position = empty.or_else(|| {
            let importance = |position: usize| {
                SLOTS.get()[position].report_to(&mut entries[position]);
                (entries[position].importance(new.called_at), position)
            };
            let least = (window(key).map(importance)).min_by(|a, b| a.0.total_cmp(&b.0));
            least.map(|(_, position)| position)
        })?;
        let slot = &SLOTS.get()[position];
        slot.report_to(&mut entries[position]);
        entries[position] = new;
        slot.copy_from(&entries[position]);
        slot.next_look.store(0, Relaxed);
        hashes[position].store(key.hash(), Relaxed);
        Some(Place { key, position })
    })?
}

/// Copies, taken one at a time so that no statement waits long.
pub fn entries() -> Vec<Entry> {
    let copy = |position: usize| {
        ENTRIES.with_lock(|entries| {
            SLOTS.get()[position].report_to(&mut entries[position]);
            let is_used = HASHES.get()[position].load(Relaxed) != EMPTY;
            is_used.then(|| entries[position].clone())
        })?
    };
    (0..HASHES.get().len()).filter_map(copy).collect()
}

pub fn reset() {
    let with_verdicts = ENTRIES.with_lock(|entries| {
        let mut keys = Vec::new();
        for (hash, entry) in HASHES.get().iter().zip(entries) {
            if hash.swap(EMPTY, Relaxed) != EMPTY && entry.case.verdict.is_some() {
                keys.push(entry.key);
            }
        }
        keys
    });
    for key in with_verdicts.unwrap_or_default() {
        execution::replan_everywhere(key.database.into(), key.query_id);
    }
}

impl Slot {
    #[inline]
    fn next_look(&self) -> Option<Look> {
        let stored = self.next_look.load(Relaxed);
        Some([Look::Compare, Look::Try][usize::from(stored.checked_sub(1)?)])
    }

    fn report_to(&self, entry: &mut Entry) {
        for side in Side::BOTH {
            let runs = &self.cheap_runs[side];
            let count = runs.count.swap(0, Relaxed);
            let ms = runs.nanoseconds.swap(0, Relaxed) as f64 / 1e6;
            (entry.case).add_cheap_runs(side, count, ms, entry.conditions.share);
            if self.next_look() == Some(Look::Try) {
                (entry.case).pay_for_counting(ms, entry.conditions.rules(side));
            }
            entry.total_ms += ms;
        }
        entry.called_at = self.called_at.load(Relaxed);
        entry.conditions.mode = Mode::ALL[usize::from(self.mode.load(Relaxed))];
    }

    fn copy_from(&self, entry: &Entry) {
        let verdict = entry.case.verdict.map_or(0, |side| 1 + side as u8);
        self.verdict.store(verdict, Relaxed);
        (self.is_owed_a_look).store(entry.case.is_owed_a_look(), Relaxed);
        self.trained_at.store(entry.trained_at, Relaxed);
        self.called_at.store(entry.called_at, Relaxed);
        self.mode.store(entry.conditions.mode as u8, Relaxed);
    }
}

impl Place {
    #[inline]
    fn slot(self) -> &'static Slot {
        &SLOTS.get()[self.position]
    }

    #[inline]
    pub fn verdict(self) -> Option<Side> {
        let stored = self.slot().verdict.load(Relaxed);
        Some(Side::BOTH[usize::from(stored.checked_sub(1)?)])
    }

    /// What the next run should be prepared for.
    #[inline]
    pub fn next_look(self) -> Option<Look> {
        self.slot().next_look()
    }

    pub fn trained_at(self) -> i64 {
        self.slot().trained_at.load(Relaxed)
    }

    /// Returns whether the entry needs to hear of it now.
    #[inline]
    pub fn add_cheap_run(self, side: Side, ms: f64) -> bool {
        let (slot, nanoseconds) = (self.slot(), (1e6 * ms) as u64);
        let unreported = 1 + slot.cheap_runs[side].count.fetch_add(1, Relaxed);
        (slot.cheap_runs[side].nanoseconds).fetch_add(nanoseconds, Relaxed);
        slot.called_at.store(session::statement_start(), Relaxed);
        slot.mode.store(settings::guard() as u8, Relaxed);
        slot.next_look().is_some()
            && (unreported >= CHEAP_RUNS_PER_REPORT || slot.is_owed_a_look.load(Relaxed))
    }

    /// `change` runs under the lock. A new verdict reaches every connection's cached plans. `None` if
    /// the statement has lost its place.
    pub fn update<R>(self, change: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let (slot, mut has_new_verdict) = (self.slot(), false);
        let result = ENTRIES.with_lock(|entries| {
            let entry = &mut entries[self.position];
            if entry.key != self.key || HASHES.get()[self.position].load(Relaxed) == EMPTY {
                return None;
            }
            slot.report_to(entry);
            let result = change(entry);
            has_new_verdict = entry.case.verdict != self.verdict();
            slot.copy_from(entry);
            let conditions = entry.conditions;
            let (side, _) = (conditions.mode).plan(conditions.choice, entry.case.verdict);
            let look = entry.case.next_look(conditions.rules(side));
            (slot.next_look).store(look.map_or(0, |look| 1 + look as u8), Relaxed);
            Some(result)
        })?;
        if has_new_verdict {
            execution::replan_everywhere(self.key.database.into(), self.key.query_id);
        }
        result
    }
}
