//! How much one table has changed since its model was trained.

use super::page_sample::PageSample;
use super::statistics::unexplained_share;
use super::unseen_writes::UnseenWrites;
use crate::cache::LoadedModel;
use crate::catalog::Baseline;
use crate::pg::pages::{Stamp, Write};
use crate::pg::relation::{Kind, Relation, Size};
use crate::pg::statistics;
use crate::settings;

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
    let sample = PageSample::new(&loaded.record, member, table, size.pages);
    let unseen = UnseenWrites::new(&definition.snapshot, &sample);

    let (mut added, mut removed) = (0.0, 0.0);
    sample.for_each(|Stamp { inserted, deleted }, weight| {
        match (
            unseen.contains(inserted),
            deleted.is_some_and(|write| unseen.contains(write)),
        ) {
            (true, false) => added += weight,
            (false, true) => removed += weight,
            _ => {}
        }
    });
    let column = loaded.attributes().next();
    let newer_analysis = column
        .and_then(|(_, column)| column.attribute.counterpart(table.oid()))
        .and_then(|column| statistics::analyzed_by(table.oid(), &column))
        .filter(|&write| baseline.absorbed > 0.0 || unseen.contains(write));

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
