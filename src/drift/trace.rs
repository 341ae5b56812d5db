//! Signs of new rows that take a few microseconds to read, so that a plan need not wait for them.

use serde::{Deserialize, Serialize};

use super::writes::Writes;
use crate::pg::relation::Relation;
use crate::pg::{pages, transaction, visibility_map};

/// So many more rows are always worth another look. Fewer are if they add one part in
/// [`NOTABLE_PART`] to the new rows that are known.
const NOTABLE_ROWS: u64 = 10;
const NOTABLE_PART: u64 = 8;
/// One more written page is most often an update of one row.
const NOTABLE_PAGES: u32 = 2;
/// A larger visibility map takes too long to count.
const MAX_COUNTED_PAGES: u32 = 4 * visibility_map::PAGES_PER_MAP;

/// What a table showed when it was judged.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Trace {
    /// Where the next rows are likely to go, and the rows that this page had.
    last_filled: Option<(u32, usize)>,
    written_pages: u32,
    inserters: Vec<u32>,
    new_rows: u64,
    ended_transactions: u64,
}

fn written_pages(table: &Relation, pages: u32) -> u32 {
    if table.is_heap() && table.is_readable() && pages <= MAX_COUNTED_PAGES {
        visibility_map::count_written(table, pages)
    } else {
        0
    }
}

impl Trace {
    pub fn new(table: &Relation, pages: u32, writes: &Writes) -> Self {
        Self {
            last_filled: writes.last_filled,
            written_pages: written_pages(table, pages),
            inserters: writes.inserters.clone(),
            ended_transactions: writes.ended_transactions,
            new_rows: writes.new_count() as u64,
        }
    }

    /// The fewest further rows that matter.
    pub fn notable_rows(&self) -> u64 {
        NOTABLE_ROWS.min(1 + self.new_rows / NOTABLE_PART)
    }

    /// Whether committed ones have come, in a table that still has the same `pages`.
    pub fn shows_new_rows(&self, table: &Relation, pages: u32) -> bool {
        if transaction::ended_count() == self.ended_transactions {
            return false;
        }
        let has_filled = |(page, rows): (u32, usize)| {
            page < pages && pages::places(table, page) as u64 >= rows as u64 + self.notable_rows()
        };
        self.last_filled.is_some_and(has_filled)
            || written_pages(table, pages) >= self.written_pages + NOTABLE_PAGES
            || self
                .inserters
                .iter()
                .any(|&xid| !transaction::is_running(xid))
    }
}
