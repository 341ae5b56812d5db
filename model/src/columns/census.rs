//! Estimates a column's distinct values from some of a table's pages.
//!
//! A value that fills one page is no evidence of being common, so values are counted by the pages
//! that hold them. Only values with a small hash are followed (Gibbons's distinct sampling).

use rustc_hash::FxHashMap;

use super::unseen::Recurrence;

/// How a source's rows were drawn from a larger table.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Drawn {
    /// The table's rows for each row that is read.
    pub scale: f64,
    /// The part of `scale` that comes from skipping rows on the pages that are read.
    pub thinning: f64,
}

#[derive(Clone, Copy)]
struct Met {
    pages: u16,
    rows: u16,
    last_page: u32,
}

pub(crate) struct Census {
    met: FxHashMap<u64, Met>,
    capacity: usize,
    /// One value in `1 << level` is followed.
    level: u32,
}

impl Census {
    pub fn new(memory_bytes: usize) -> Self {
        Self {
            met: FxHashMap::default(),
            capacity: (memory_bytes / 48).clamp(8, 14_000),
            level: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, hash: u64, page: u32) {
        if hash.leading_zeros() < self.level {
            return;
        }
        let met = self.met.entry(hash).or_insert(Met {
            pages: 1,
            rows: 0,
            last_page: page,
        });
        met.pages = met.pages.saturating_add((met.last_page != page).into());
        (met.rows, met.last_page) = (met.rows.saturating_add(1), page);
        if self.met.len() > self.capacity {
            self.level += 1;
            self.met
                .retain(|hash, _| hash.leading_zeros() >= self.level);
        }
    }

    /// The table's distinct values for each one that was read.
    pub fn growth(&self, drawn: Drawn) -> f64 {
        let recurrence = Recurrence::of(self.met.values().map(|met| met.pages.into()));
        // Skipping rows hides a value that has one row on its page, but not one that has many.
        let alone = self.met.values().filter(|met| met.rows == 1).count() as f64;
        let hidden = drawn.thinning.powf(alone / recurrence.times[0].max(1.0));
        let distinct = recurrence.extrapolate(drawn.scale / drawn.thinning * hidden);
        (distinct / recurrence.distinct.max(1.0)).max(1.0)
    }
}
