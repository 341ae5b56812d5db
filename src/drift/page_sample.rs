//! The pages of a table that stand for all of it.

use std::ops::Range;

use crate::catalog::Record;
use crate::pg::pages::{self, Stamp};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::Relation;

/// The pages sampled of one table. A model's members share `ALL_PAGES`, but each gets `MIN_PAGES`.
pub const PAGES: u32 = 64;
const ALL_PAGES: u32 = 512;
const MIN_PAGES: u32 = 4;

pub fn budget(record: &Record) -> u32 {
    (ALL_PAGES / record.members.len() as u32).clamp(MIN_PAGES, PAGES)
}

pub struct PageSample<'a> {
    table: &'a Relation,
    /// Each with the number of pages that it stands for. Empty if the table is no heap to read.
    pages: Vec<(u32, f64)>,
    old_pages: u32,
    budget: u32,
}

impl<'a> PageSample<'a> {
    /// For one of a model's members, which now has `pages`.
    pub fn new(record: &Record, member: usize, table: &'a Relation, pages: u32) -> Self {
        let budget = budget(record);
        let old_pages = record.definition.baselines[member].pages;
        let pages = match table.is_heap() && table.is_readable() {
            true => choose(old_pages, pages, budget, 4),
            false => Vec::new(),
        };
        Self {
            table,
            pages,
            old_pages,
            budget,
        }
    }

    /// Twice as many pages, each with the number that it stands for, for reading rows.
    pub fn for_rows(&self, pages: u32) -> Vec<(u32, f64)> {
        match self.pages.is_empty() {
            true => Vec::new(),
            false => choose(self.old_pages, pages, 2 * self.budget, 1),
        }
    }

    pub fn leave_out(&mut self, pages: &RangeSet) {
        self.pages.retain(|&(page, _)| !pages.contains(page));
    }

    pub fn len(&self) -> u32 {
        self.pages.len() as u32
    }

    /// Visits each row version, after its page, with the number of rows that it stands for.
    pub fn for_each(&self, mut visit: impl FnMut(u32, Stamp, f64)) {
        for &(page, weight) in &self.pages {
            for stamp in pages::stamps(self.table, page) {
                visit(page, stamp, weight);
            }
        }
    }
}

/// Evenly spaced, so that no long run of pages is missed, as it could be by core's `BlockSampler`.
/// New rows gather on the last old page and after it, so those are sampled apart, with the budget
/// divided by `divisor`.
fn choose(old_pages: u32, pages: u32, budget: u32, divisor: u32) -> Vec<(u32, f64)> {
    let end = old_pages.min(pages);
    let strata = [
        (0..end.saturating_sub(1), budget),
        (end.saturating_sub(1)..end, 1),
        (end..pages, budget / divisor),
    ];
    let of_stratum = |(stratum, wanted)| spread(stratum, wanted);
    strata.into_iter().flat_map(of_stratum).collect()
}

/// Up to so many of `all`, evenly spaced, each with the number that it stands for.
pub fn spread(all: Range<u32>, wanted: u32) -> impl Iterator<Item = (u32, f64)> {
    let (length, wanted) = (all.len() as u64, wanted.min(all.len() as u32));
    (0..u64::from(wanted)).map(move |step| {
        let page = all.start + ((2 * step + 1) * length / (2 * u64::from(wanted))) as u32;
        (page, length as f64 / f64::from(wanted))
    })
}
