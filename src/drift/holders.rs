//! Which segment of a model, if any, holds a row version.
//!
//! A training holds every row that its snapshot saw. An append holds those on the pages that it read,
//! less the ones held before, and less the results of updates: their older versions are held already.
//! So no row is held twice, and every other one shows as a change.

use super::page_sample::PageSample;
use super::unseen_writes::UnseenWrites;
use crate::catalog::Record;
use crate::pg::pages::{Insertion, Write};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::Relation;

/// Of one member's rows.
pub struct Holders {
    /// The first read the whole table, and each of the others added to it.
    readings: Vec<Holder>,
}

pub struct Holder {
    /// Its place among the model's segments.
    pub segment: usize,
    pub unseen: UnseenWrites,
    /// `None` stands for all.
    pages: Option<RangeSet>,
}

impl Holders {
    pub fn new(record: &Record, member: usize, table: &Relation) -> Self {
        let (definition, size) = (&record.definition, table.size());
        let sample = PageSample::new(record, member, table, size.pages);
        let mut readings = vec![Holder {
            segment: 0,
            unseen: UnseenWrites::of_training(&definition.snapshot, &sample),
            pages: None,
        }];
        for (segment, stored) in (1..).zip(&definition.segments) {
            let Some((snapshot, extent)) = stored.extent_of(member) else {
                continue;
            };
            if extent.pages.is_none() {
                readings.clear();
            }
            readings.push(Holder {
                segment,
                unseen: UnseenWrites::of_append(snapshot),
                // A rewrite of the table moves its rows to any page.
                pages: (extent.pages.clone()).filter(|_| extent.file == size.file),
            });
        }
        Self { readings }
    }

    pub fn of(&self, page: u32, insertion: Insertion) -> Option<&Holder> {
        let readings = if insertion.is_update {
            1
        } else {
            self.readings.len()
        };
        self.readings[..readings].iter().find(|holder| {
            (holder.pages.as_ref()).is_none_or(|pages| pages.contains(page))
                && !holder.unseen.contains(insertion.write)
        })
    }

    /// Whether an append would take the row in, once that is committed.
    pub fn is_new(&self, page: u32, insertion: Insertion) -> bool {
        !insertion.is_update && self.of(page, insertion).is_none()
    }

    pub(super) fn was_appended(&self, page: u32) -> bool {
        let mut appended = self
            .readings
            .iter()
            .filter_map(|holder| holder.pages.as_ref());
        appended.any(|pages| pages.contains(page))
    }

    /// Whether the write came after the whole table was last read.
    pub(super) fn is_unseen(&self, write: Write) -> bool {
        self.readings[0].unseen.contains(write)
    }

    /// Whether rows were appended to the first reading, and the write came after all of those.
    pub(super) fn follows_appends(&self, write: Write) -> bool {
        (self.readings[1..].last()).is_some_and(|last| last.unseen.contains(write))
    }

    /// For a write that is unseen.
    pub(super) fn is_running(&self, write: Write) -> bool {
        self.readings[0].unseen.is_running(write)
    }
}
