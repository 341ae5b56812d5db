//! How much one table has changed since its model was trained.

use std::ops::Range;

use super::statistics::unexplained_share;
use super::unseen_writes::UnseenWrites;
use crate::cache::LoadedModel;
use crate::catalog::Baseline;
use crate::pg::pages::{self, Stamp, Write};
use crate::pg::relation::{Kind, Relation, Size};
use crate::pg::statistics;
use crate::settings;

/// The pages sampled of one table. A model's members share `ALL_PAGES`, but each gets `MIN_PAGES`.
const PAGES: u32 = 64;
const ALL_PAGES: u32 = 512;
const MIN_PAGES: u32 = 4;
/// ANALYZE reads this many pages by default, and extrapolates the row count of a larger table.
const ANALYZED_PAGES: u32 = 30_000;

#[derive(Debug, Clone, Copy)]
pub struct Drift {
    /// Its rows now: exactly those trained on, if nothing has changed.
    pub rows: f64,
    /// The fraction of them that changed since the last training or refresh.
    pub changed: f64,
    /// The fraction that the model never saw, which a refresh of the weights does not lower.
    pub unlearned: f64,
    /// PostgreSQL's statistics are newer than the model, and may describe other rows.
    pub has_newer_statistics: bool,
    /// An ANALYZE, and the share of rows that only its statistics show to have changed.
    revealed: Option<(Write, f64)>,
}

impl Drift {
    pub fn is_stale(&self) -> bool {
        self.changed > settings::STALE_FRACTION.get()
    }
}

/// `earlier` is an earlier result for the same member, and only saves work.
pub fn of_member(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    earlier: Option<Drift>,
) -> Drift {
    let definition = &loaded.record.definition;
    let (baseline, size) = (definition.baselines[member], table.size());
    let is_probed = table.is_heap() && table.is_readable();
    let budget = (ALL_PAGES / loaded.record.members.len() as u32).clamp(MIN_PAGES, PAGES);
    let sample = if is_probed {
        sample(baseline.pages, size.pages, budget)
    } else {
        Vec::new()
    };
    let unseen = UnseenWrites::new(&definition.snapshot, table, &sample);

    let (mut added, mut removed) = (0.0, 0.0);
    for &(page, weight) in &sample {
        pages::stamps(table, page, |Stamp { inserted, deleted }| {
            match (
                unseen.is_new(inserted),
                deleted.is_some_and(|write| unseen.is_new(write)),
            ) {
                (true, false) => added += weight,
                (false, true) => removed += weight,
                _ => {}
            }
        });
    }
    let column = loaded.attributes().next();
    let newer_analysis = column
        .and_then(|(_, column)| column.attribute.counterpart(table.oid()))
        .and_then(|column| statistics::analyzed_by(table.oid(), &column))
        .filter(|&write| baseline.absorbed > 0.0 || unseen.is_new(write));

    let (mut written, mut revealed) = (f64::max(added, removed), None);
    if let Some(analysis) = newer_analysis
        && written == 0.0
        && baseline.absorbed == 0.0
        && is_probed
        && sample.len() < size.pages as usize
    {
        let share = match earlier.and_then(|earlier| earlier.revealed) {
            Some((known, share)) if known == analysis => share,
            _ => unexplained_share(loaded, table.oid(), size.rows),
        };
        (written, revealed) = (size.rows * share, Some((analysis, share)));
    }
    let rows = present_rows(baseline, size, table.kind(), is_probed, written > 0.0);
    let changed =
        (written.max((rows - baseline.rows).abs()) / rows.max(baseline.rows).max(1.0)).min(1.0);
    let unlearned = (changed + baseline.absorbed).min(1.0);
    let may_differ = unlearned > 0.0 || !is_probed || definition.is_restored();
    Drift {
        rows,
        changed,
        unlearned,
        has_newer_statistics: may_differ && newer_analysis.is_some(),
        revealed,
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

/// Evenly spaced pages, each with the number of pages that it stands for.
/// New rows gather on the last old page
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
