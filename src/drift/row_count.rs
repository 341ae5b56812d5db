//! How many rows a table has now, from what its model holds and what PostgreSQL has counted since.

use crate::catalog::Baseline;
use crate::pg::relation::{Kind, Relation, Size};

/// ANALYZE reads this many pages by default, and extrapolates the row count of a larger table.
const ANALYZED_PAGES: u32 = 30_000;

/// The rows that are known to have been in a table.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub baseline: Baseline,
    /// Those that were found since, and by how many that may be off.
    pub new_rows: f64,
    pub doubt: f64,
    pub is_restored: bool,
    /// An ANALYZE has come after the last rows that were added, so even an unchanged count is news.
    pub is_analyzed: bool,
}

impl Known {
    pub fn rows(&self) -> f64 {
        self.baseline.rows + self.new_rows
    }

    /// Whether a count since the baseline shows other rows. That is the only trace of deleted rows once
    /// VACUUM has removed them.
    pub fn is_contradicted(&self, size: Size) -> bool {
        let (baseline, has_grown) = (self.baseline, self.new_rows > 0.0);
        if baseline.has_lost_rows {
            return true;
        }
        let is_rewritten = baseline.file.is_some_and(|file| file != size.file);
        // VACUUM may have brought back an earlier count, and a crash empties an unlogged table and
        // leaves its count.
        let has_shrunk = size.pages < baseline.pages;
        if size.counted_rows < 0.0 {
            // TRUNCATE takes the count away.
            return has_grown
                && !self.is_restored
                && (is_rewritten || has_shrunk || baseline.counted_rows >= 0.0);
        }
        let is_recounted = size.counted_rows != baseline.counted_rows
            || baseline
                .counted_pages
                .is_some_and(|pages| pages != size.counted_pages)
            || has_shrunk
            || self.is_analyzed
            || (has_grown && is_rewritten);
        let noise = self.rows()
            * if size.pages > ANALYZED_PAGES {
                0.01
            } else {
                0.002
            };
        let (counted, difference) = (
            f64::from(size.counted_rows),
            (size.rows - self.rows()).abs(),
        );
        if !has_grown {
            return is_recounted && difference > noise;
        }
        // The count may be older than some new rows, which the planner then guesses from their pages.
        let guessed = (size.rows - counted).max(0.0);
        is_recounted
            && (counted < baseline.rows - noise || difference > noise + guessed + self.doubt)
    }

    /// `is_written` says that the table has other changes too.
    pub(super) fn present_rows(&self, table: &Relation, size: Size, is_written: bool) -> f64 {
        let (baseline, is_stored) = (self.baseline, table.kind() == Kind::Stored);
        if is_stored && size.pages == 0 {
            return 0.0;
        }
        let is_probed = table.is_heap() && table.is_readable();
        let has_grown = is_written || (!is_probed && size.pages != baseline.pages && is_stored);
        if self.is_contradicted(size)
            || (has_grown && (size.counted_rows > 0.0 || baseline.pages == 0))
        {
            size.rows
        } else if has_grown {
            baseline.rows * f64::from(size.pages) / f64::from(baseline.pages)
        } else {
            self.rows()
        }
    }
}
