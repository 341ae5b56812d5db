//! The pages on which to look for new rows: the table's end, and space that VACUUM has freed.

use super::holders::Holders;
use super::page_sample::{self, PAGES};
use crate::catalog::Record;
use crate::pg::pages::{self, Stamp};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::Relation;
use crate::pg::{interrupts, visibility_map};

/// A table is searched for reused space if its visibility map has at most so many pages.
const MAX_MAPS: u32 = 64;
pub const MAX_PAGE_RANGES: usize = 1024;

/// Who looks for new rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seeker {
    /// What it finds may be shown to other connections.
    AnyPlan,
    /// It counts this transaction's rows too.
    OwnPlan,
    /// So does this, and it takes the time to find more.
    Append,
}

/// The pages where new rows would be, in a table of `end` pages.
pub fn likely_pages(
    record: &Record,
    member: usize,
    table: &Relation,
    holders: &Holders,
    (end, seeker): (u32, Seeker),
) -> RangeSet {
    let last_old = record.definition.baselines[member]
        .pages
        .min(end)
        .saturating_sub(1);
    let (earliest, most_reused) = match seeker {
        Seeker::Append => (0, PAGES.max(end - last_old)),
        _ => {
            let budget = page_sample::budget(record);
            (last_old.saturating_sub(budget), budget)
        }
    };
    // The table had these pages when it was last read, but their rows were yet to come or to commit.
    let mut start = last_old;
    while start > earliest {
        interrupts::check();
        let stamps = pages::stamps(table, start);
        if !stamps.is_empty() && !has_new_row(holders, start, &stamps) {
            break;
        }
        start -= 1;
    }
    let at_end = RangeSet::of_range(start..end);
    if start > MAX_MAPS * visibility_map::PAGES_PER_MAP {
        return at_end;
    }
    // Appended pages count as written until VACUUM comes, which sets the count of pages. ANALYZE sets
    // it too, so they are left out if they would hide all the others.
    let vacuumed = table.size().counted_pages;
    let written_below = |appended_end: u32| {
        let is_wanted = |page| page < appended_end || !holders.was_appended(page);
        visibility_map::written(table, start, is_wanted, most_reused as usize)
    };
    let reused = written_below(vacuumed).or_else(|| written_below(0));
    at_end.union(
        &RangeSet::covering(reused.unwrap_or_default(), MAX_PAGE_RANGES),
        MAX_PAGE_RANGES,
    )
}

/// Those that have new rows. It reads every page's row headers.
pub fn all_pages(table: &Relation, holders: &Holders, end: u32) -> RangeSet {
    let has_new_rows = |&page: &u32| {
        interrupts::check();
        has_new_row(holders, page, &pages::stamps(table, page))
    };
    RangeSet::covering((0..end).filter(has_new_rows), MAX_PAGE_RANGES)
}

fn has_new_row(holders: &Holders, page: u32, stamps: &[Stamp]) -> bool {
    (stamps.iter()).any(|stamp| holders.is_new(page, stamp.inserted))
}
