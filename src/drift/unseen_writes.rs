//! Tells the writes that a model has seen from later ones.

use std::cell::Cell;

use super::page_sample::PageSample;
use crate::catalog::{Record, TrainingSnapshot};
use crate::pg::pages::{Fate, Write};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::transaction;

const FIRST_NORMAL_ID: u32 = 3;
const MAX_INSERTER_RANGES: usize = 128;

/// What later tells the rows that `snapshot` sees in a model's tables from all others.
pub fn training_snapshot(snapshot: Snapshot, record: &Record) -> TrainingSnapshot {
    let inserters_of = |(member, &table)| {
        let mut inserters = Vec::new();
        if let Some(table) = Relation::open(table, Lock::Read) {
            let sample = PageSample::new(record, member, &table, table.size().pages);
            sample.for_each(|_, stamp, _| inserters.push(stamp.inserted.write.xid));
        }
        inserters
    };
    let inserters = record.members.iter().enumerate().flat_map(inserters_of);
    let inserters = Some(RangeSet::covering(inserters, MAX_INSERTER_RANGES));
    TrainingSnapshot::Snapshot {
        snapshot,
        inserters,
    }
}

pub struct UnseenWrites {
    /// The next ID now, with its epoch.
    now: u64,
    /// No write from this ID on was seen.
    first_unseen: u64,
    snapshot: Option<Snapshot>,
    /// `None` stands for any ID.
    inserters: Option<RangeSet>,
    /// The last transaction that was looked up, and whether it has aborted.
    last_looked_up: Cell<(u32, bool)>,
    /// The same for whether it is still running.
    last_running: Cell<(u32, bool)>,
}

impl UnseenWrites {
    fn new(snapshot: Option<&Snapshot>, inserters: Option<RangeSet>) -> Self {
        Self {
            now: transaction::next_id(),
            first_unseen: snapshot.map_or(0, |snapshot| snapshot.next),
            snapshot: snapshot.cloned(),
            inserters,
            last_looked_up: Cell::default(),
            last_running: Cell::default(),
        }
    }

    pub(super) fn of_append(snapshot: &Snapshot) -> Self {
        Self::new(Some(snapshot), Some(RangeSet::default()))
    }

    pub(super) fn of_training(training: &TrainingSnapshot, sample: &PageSample) -> Self {
        match training {
            TrainingSnapshot::Snapshot {
                snapshot,
                inserters,
            } => Self::new(Some(snapshot), inserters.clone()),
            // A restore loads each table in one transaction, before or after the model's.
            TrainingSnapshot::Restored(model) => {
                let (mut unseen, mut oldest) = (Self::new(None, None), None::<u64>);
                sample.for_each(|_, stamp, _| {
                    let id = unseen.with_epoch(stamp.inserted.write).unwrap_or(0);
                    oldest = Some(oldest.map_or(id, |oldest| oldest.min(id)));
                });
                unseen.first_unseen = unseen.last_use_of(*model).max(oldest).unwrap_or(0) + 1;
                unseen
            }
        }
    }

    pub fn contains(&self, write: Write) -> bool {
        let Write { xid, command, fate } = write;
        let was_unfinished = |snapshot: &Snapshot| {
            snapshot.running.contains(xid)
                || (snapshot.own.contains(xid) && command >= Some(snapshot.command))
        };
        let is_unseen =
            |id| id >= self.first_unseen || self.snapshot.as_ref().is_some_and(was_unfinished);
        self.with_epoch(write).is_some_and(is_unseen)
            && (fate != Fate::Unknown || !self.has_aborted(xid))
    }

    /// For a write that [`UnseenWrites::contains`].
    pub fn is_running(&self, write: Write) -> bool {
        if write.fate == Fate::Unknown && self.last_running.get().0 != write.xid {
            self.last_running
                .set((write.xid, transaction::is_running(write.xid)));
        }
        write.fate == Fate::Unknown && self.last_running.get().1
    }

    /// The write's full ID, or `None` if it is from before the training but of no known epoch.
    fn with_epoch(&self, Write { xid, fate, .. }: Write) -> Option<u64> {
        if xid < FIRST_NORMAL_ID {
            return None;
        }
        if fate != Fate::Frozen {
            // VACUUM freezes a row before it is 2^31 IDs old. It may also be newer than `now`.
            return self
                .now
                .checked_add_signed((xid.wrapping_sub(self.now as u32) as i32).into());
        }
        let was_there = self
            .inserters
            .as_ref()
            .is_none_or(|inserters| inserters.contains(xid));
        self.last_use_of(xid)
            .filter(|&id| id <= u32::MAX.into() || !was_there)
    }

    fn last_use_of(&self, xid: u32) -> Option<u64> {
        self.now
            .checked_sub((self.now as u32).wrapping_sub(xid).into())
    }

    fn has_aborted(&self, xid: u32) -> bool {
        if self.last_looked_up.get().0 != xid {
            self.last_looked_up
                .set((xid, transaction::has_aborted(xid)));
        }
        self.last_looked_up.get().1
    }
}
