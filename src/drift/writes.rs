//! Counts the writes to a table that its model has not seen, and finds the rows that are new.
//!
//! The pages where those are likely are all looked at if they are few, and a sample stands for the
//! rest of the table.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHasher;
use serde::{Deserialize, Serialize};

use super::holders::Holders;
use super::page_sample::{self, PageSample};
use super::search::{MAX_PAGE_RANGES, Seeker};
use crate::catalog::Record;
use crate::pg::pages::{self, Stamp, Write};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::Relation;
use crate::pg::transaction;

/// A plan reads new rows in full up to both of these, and else a sample of that size.
const MAX_READ_PAGES: u32 = 256;
const MAX_READ_ROWS: f64 = 12_000.0;
/// How far off a count of new rows may be that rests on a sample of their pages.
const SAMPLED_COUNT_ERROR: f64 = 0.05;
/// So many transactions are watched for their end.
const MAX_UNFINISHED: usize = 8;

/// Inserted rows that no segment holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewRows {
    pub pages: RangeSet,
    /// Estimated, unless the pages are few.
    pub count: f64,
    /// Differs once they are other rows.
    pub digest: u64,
    /// Once they are learned, further ones are to be expected from the last of so many pages on.
    pub settled_pages: u32,
}

impl NewRows {
    /// The share of them that a plan has the time to read.
    pub fn share_to_read(&self) -> f64 {
        let of_pages = f64::from(MAX_READ_PAGES) / f64::from(self.pages.len());
        of_pages.min(MAX_READ_ROWS / self.count).min(1.0)
    }

    /// The rows that a plan reads of them.
    pub fn rows_to_read(&self) -> f64 {
        self.count * self.share_to_read()
    }

    /// A sample is spread over all the pages that may be read, since a page's rows are alike.
    pub fn pages_for_each_needed(&self) -> f64 {
        f64::from(MAX_READ_PAGES) / (self.share_to_read() * f64::from(self.pages.len()))
    }

    /// By how much the count may be off.
    pub(super) fn doubt(&self) -> f64 {
        if self.pages.len() > MAX_READ_PAGES {
            SAMPLED_COUNT_ERROR * self.count
        } else {
            0.0
        }
    }
}

/// What was found in one table. The fractional numbers are of rows, estimated from a sample.
#[derive(Default)]
pub(super) struct Writes {
    pub new_rows: Option<NewRows>,
    /// Other row versions that no segment holds: results of updates, and rows that are not committed
    /// or lie elsewhere.
    pub added: f64,
    /// The results of updates among them.
    pub updated: f64,
    /// Held ones that were deleted or updated.
    pub removed: f64,
    /// Those of these two whose transactions are running.
    pub unfinished: f64,
    /// Held ones that nobody has touched since.
    pub untouched: f64,
    /// Some of the transactions whose commit would bring more new rows.
    pub inserters: Vec<u32>,
    /// The latest transaction that has inserted any of the new rows.
    pub last_inserter: Option<u32>,
    /// The last page that was seen to have rows, and its places for them.
    pub last_filled: Option<(u32, usize)>,
    /// Not every page was looked at.
    pub is_sampled: bool,
    /// How many had ended before the first page was.
    pub ended_transactions: u64,
    /// The first page that was seen to have rows of the `inserters`.
    first_unfinished: Option<u32>,
}

impl Writes {
    /// `likely` gets the table's count of pages, and gives those to search for new rows.
    pub fn find(
        record: &Record,
        member: usize,
        table: &Relation,
        holders: &Holders,
        seeker: Seeker,
        likely: impl FnOnce(u32) -> RangeSet,
    ) -> Self {
        let mut writes = Self {
            ended_transactions: transaction::ended_count(),
            ..Self::default()
        };
        if !table.is_heap() || !table.is_readable() {
            return writes;
        }
        let end = table.pages();
        let likely = likely(end);
        let (mut with_new_rows, mut count, mut digest) = (Vec::new(), 0.0, FxHasher::default());
        let looked_at = page_sample::spread(0..likely.len(), MAX_READ_PAGES);
        for (page, weight) in looked_at.map(|(index, weight)| (likely.nth(index), weight)) {
            // Counted first, so that a row which comes in between is not taken for one that was seen.
            let places = pages::places(table, page);
            for stamp in pages::stamps(table, page) {
                writes.last_filled = Some((page, places));
                if writes.is_finished_and_new(holders, page, stamp, seeker) {
                    let xid = stamp.inserted.write.xid;
                    (page, xid).hash(&mut digest);
                    if (writes.last_inserter).is_none_or(|last| transaction::precedes(last, xid)) {
                        writes.last_inserter = Some(xid);
                    }
                    with_new_rows.push(page);
                    count += weight;
                } else {
                    writes.count(holders, page, stamp, weight);
                }
            }
        }
        let mut others = PageSample::new(record, member, table, end);
        others.leave_out(&likely);
        others.for_each(|page, stamp, weight| writes.count(holders, page, stamp, weight));
        writes.is_sampled = others.len() + likely.len().min(MAX_READ_PAGES) < end;
        writes.new_rows = (count > 0.0).then(|| NewRows {
            digest: digest.finish() ^ count.to_bits(),
            count,
            settled_pages: writes.first_unfinished.map_or(end, |page| page + 1),
            pages: if likely.len() > MAX_READ_PAGES {
                likely
            } else {
                RangeSet::covering(with_new_rows, MAX_PAGE_RANGES)
            },
        });
        writes
    }

    pub fn new_count(&self) -> f64 {
        self.new_rows.as_ref().map_or(0.0, |new| new.count)
    }

    /// Whether the sample of the other pages shows more inserted rows than were found.
    pub fn misses_most_new_rows(&self) -> bool {
        self.added - self.updated - self.unfinished > self.new_count()
    }

    fn is_finished_and_new(
        &mut self,
        holders: &Holders,
        page: u32,
        stamp: Stamp,
        seeker: Seeker,
    ) -> bool {
        let write = stamp.inserted.write;
        // Another transaction's delete may yet be rolled back.
        let is_final = |deleted: Write| {
            holders.is_unseen(deleted)
                && (!holders.is_running(deleted) || transaction::is_current(deleted.xid))
        };
        if !holders.is_new(page, stamp.inserted) || stamp.deleted.is_some_and(is_final) {
            return false;
        }
        if !holders.is_running(write) {
            return true;
        }
        if seeker != Seeker::AnyPlan && transaction::is_current(write.xid) {
            return true;
        }
        self.first_unfinished.get_or_insert(page);
        if self.inserters.len() < MAX_UNFINISHED && !self.inserters.contains(&write.xid) {
            self.inserters.push(write.xid);
        }
        false
    }

    fn count(&mut self, holders: &Holders, page: u32, stamp: Stamp, weight: f64) {
        let write = match (holders.of(page, stamp.inserted), stamp.deleted) {
            (None, Some(deleted)) if holders.is_unseen(deleted) => return,
            (None, _) => {
                self.added += weight;
                if stamp.inserted.is_update {
                    self.updated += weight;
                }
                stamp.inserted.write
            }
            (Some(holder), Some(deleted)) if holder.unseen.contains(deleted) => {
                self.removed += weight;
                deleted
            }
            (Some(_), _) => {
                self.untouched += weight;
                return;
            }
        };
        if holders.is_running(write) {
            self.unfinished += weight;
        }
    }
}
