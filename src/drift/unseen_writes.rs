//! Tells the writes that a model has seen from later ones.

use crate::catalog::TrainingSnapshot;
use crate::pg::pages::{self, Write};
use crate::pg::relation::Relation;
use crate::pg::transaction::{self, Snapshot};

const FIRST_NORMAL_ID: u32 = 3;

/// The transactions that the model has not seen.
pub struct UnseenWrites<'a> {
    next: u32,
    /// How many IDs before `next` it ranges.
    length: u32,
    snapshot: Option<&'a Snapshot>,
}

impl<'a> UnseenWrites<'a> {
    pub fn new(training: &'a TrainingSnapshot, table: &Relation, sample: &[(u32, f64)]) -> Self {
        let full_next = transaction::next_id();
        let next = full_next as u32;
        let (length, snapshot) = match training {
            TrainingSnapshot::Snapshot(snapshot) => {
                let length = full_next.saturating_sub(snapshot.next).min(u32::MAX.into());
                (length as u32, Some(snapshot))
            }
            // A restore loads each table in one transaction, before or after the model's.
            TrainingSnapshot::Restored(model) => {
                let age = |xid: u32| next.wrapping_sub(xid);
                let mut oldest = None;
                for &(page, _) in sample {
                    pages::stamps(table, page, |stamp| {
                        oldest = oldest.max(Some(age(stamp.inserted.xid)));
                    });
                }
                let last_load = age(*model).min(oldest.unwrap_or(u32::MAX));
                (last_load.saturating_sub(1), None)
            }
        };
        Self {
            next,
            length,
            snapshot,
        }
    }

    pub fn is_new(&self, Write { xid, command }: Write) -> bool {
        let was_unfinished = |snapshot: &Snapshot| {
            snapshot.running.contains(&xid)
                || (snapshot.own.contains(&xid) && command >= Some(snapshot.command))
        };
        xid >= FIRST_NORMAL_ID
            && ((1..=self.length).contains(&self.next.wrapping_sub(xid))
                || self.snapshot.is_some_and(was_unfinished))
    }
}
