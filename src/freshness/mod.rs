//! How much a table has changed since its model was trained.
//!
//! The evidence is the table itself: on a sample of its pages, the rows written by transactions
//! that training did not see, and failing that the values in `pg_statistic`. Unlike the cumulative
//! statistics, both survive a crash and a reset, and are the same on a standby.

mod sightings;
mod status;
mod window;

use std::ops::Range;

pub use sightings::ANALYZED_ROWS;
pub use status::{Status, is_redefined, of_model, view_fingerprint};

use crate::cache::Stored;
use crate::catalog::Baseline;
use crate::pg::pages::{self, Stamp};
use crate::pg::relation::{Kind, Relation, Size};
use crate::pg::statistics;
use crate::settings;
use window::Window;

/// Pages read of one table, and at most of all a model's members together.
const PAGES: u32 = 64;
const ALL_PAGES: u32 = 512;
const MIN_PAGES: u32 = 4;
/// ANALYZE reads this many pages by default, and extrapolates the row count of a larger table.
const ANALYZED_PAGES: u32 = 30_000;

/// Of one table.
#[derive(Debug, Clone, Copy)]
pub struct Freshness {
    /// Its rows now: exactly those trained on, if nothing has changed.
    pub rows: f64,
    /// The fraction of them that changed since the last training or refresh.
    pub changed: f64,
    /// The fraction that the model never saw, which a refresh of the weights does not lower.
    pub unlearned: f64,
    /// PostgreSQL's statistics are newer than the model, and may describe other rows.
    pub has_newer_statistics: bool,
}

impl Freshness {
    pub fn is_stale(&self) -> bool {
        self.changed > settings::STALE_FRACTION.get()
    }
}

pub fn of_member(stored: &Stored, member: usize, table: &Relation) -> Freshness {
    let definition = &stored.record.definition;
    let (baseline, size) = (definition.baselines[member], table.size());
    let is_probed = table.is_heap() && table.is_readable();
    let budget = (ALL_PAGES / stored.record.members.len() as u32).clamp(MIN_PAGES, PAGES);
    let sample = if is_probed {
        sample(baseline.pages, size.pages, budget)
    } else {
        Vec::new()
    };
    let window = Window::new(&definition.horizon, table, &sample);

    let (mut added, mut removed) = (0.0, 0.0);
    for &(page, weight) in &sample {
        pages::stamps(table, page, |Stamp { inserted, deleted }| {
            match (
                window.is_new(inserted),
                deleted.is_some_and(|write| window.is_new(write)),
            ) {
                (true, false) => added += weight,
                (false, true) => removed += weight,
                _ => {}
            }
        });
    }
    let column = stored.columns.iter().flatten().next();
    let newer_analysis = column
        .and_then(|column| column.attribute.counterpart(table.oid()))
        .and_then(|column| statistics::analyzed_by(table.oid(), &column))
        .filter(|&write| baseline.absorbed > 0.0 || window.is_new(write));

    let mut written = f64::max(added, removed);
    if let Some(analysis) = newer_analysis
        && written == 0.0
        && baseline.absorbed == 0.0
        && is_probed
        && sample.len() < size.pages as usize
    {
        let measure = || sightings::unexplained_share(stored, table.oid(), size.rows);
        written = size.rows * stored.once_per_analysis(member, analysis, measure);
    }
    let rows = present_rows(baseline, size, table.kind(), is_probed, written > 0.0);
    let changed =
        (written.max((rows - baseline.rows).abs()) / rows.max(baseline.rows).max(1.0)).min(1.0);
    let unlearned = (changed + baseline.absorbed).min(1.0);
    let may_differ = unlearned > 0.0 || !is_probed || definition.is_restored();
    Freshness {
        rows,
        changed,
        unlearned,
        has_newer_statistics: may_differ && newer_analysis.is_some(),
    }
}

fn present_rows(
    baseline: Baseline,
    size: Size,
    kind: Kind,
    is_probed: bool,
    is_written: bool,
) -> f64 {
    if kind == Kind::Stored && size.pages == 0 {
        return 0.0;
    }
    let is_recounted = size.counted_rows >= 0.0 && size.counted_rows != baseline.counted_rows;
    let noise = if size.pages > ANALYZED_PAGES {
        0.01
    } else {
        0.002
    };
    let has_drifted = is_recounted && (size.rows - baseline.rows).abs() > noise * baseline.rows;
    let has_grown =
        is_written || (!is_probed && size.pages != baseline.pages && kind == Kind::Stored);
    if has_drifted || (has_grown && (size.counted_rows > 0.0 || baseline.pages == 0)) {
        size.rows
    } else if has_grown {
        baseline.rows * f64::from(size.pages) / f64::from(baseline.pages)
    } else {
        baseline.rows
    }
}

/// Pages, each with the number that it stands for. New rows gather on the last old page
/// and after it, so those are sampled apart.
fn sample(old_pages: u32, pages: u32, budget: u32) -> Vec<(u32, f64)> {
    let end = old_pages.min(pages);
    let strata = [
        (0..end.saturating_sub(1), budget),
        (end.saturating_sub(1)..end, 1),
        (end..pages, budget / 4),
    ];
    let spread = |(stratum, wanted): (Range<u32>, u32)| {
        let (length, wanted) = (stratum.len() as u64, wanted.min(stratum.len() as u32));
        (0..u64::from(wanted)).map(move |step| {
            let page = stratum.start + ((2 * step + 1) * length / (2 * u64::from(wanted))) as u32;
            (page, length as f64 / f64::from(wanted))
        })
    };
    strata.into_iter().flat_map(spread).collect()
}
