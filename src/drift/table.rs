//! How much one table has changed since its model was trained, and how much that matters.

pub use code_estimate::Drift;
use code_model::Fidelity;

use super::observation;
use super::page_sample::PageSample;
use super::statistics::unexplained_shares;
use super::unseen_writes::UnseenWrites;
use crate::cache::LoadedModel;
use crate::catalog::Baseline;
use crate::columns::ModelColumn;
use crate::pg::attribute::Attribute;
use crate::pg::pages::{Stamp, Write};
use crate::pg::relation::{Kind, Relation, Size};
use crate::pg::{Oid, statistics};
use crate::settings;

/// ANALYZE reads this many pages by default, and extrapolates the row count of a larger table.
const ANALYZED_PAGES: u32 = 30_000;
/// No sample of today's rows could show a drift in fewer of them.
const VISIBLE_CHANGE: f64 = 0.01;

/// What `code.stale_fraction` makes of a [`Drift`].
pub trait Staleness {
    /// Whether the column is left to PostgreSQL.
    fn has_drifted(&self, column: usize) -> bool;

    /// Whether the whole model is: its relations are broken, or drift has left it none.
    fn is_stale(&self, loaded: &LoadedModel) -> bool;
}

impl Staleness for Drift {
    fn has_drifted(&self, column: usize) -> bool {
        self.of_column(column) > settings::STALE_FRACTION.get()
    }

    fn is_stale(&self, loaded: &LoadedModel) -> bool {
        let drifted = || {
            loaded
                .attributes()
                .filter(|&(column, _)| self.has_drifted(column))
                .count()
        };
        self.joint > settings::STALE_FRACTION.get()
            || (!self.columns.is_empty() && drifted() + 1 >= loaded.attributes().count().max(2))
    }
}

/// The last ANALYZE of the table.
pub(super) fn analysis(loaded: &LoadedModel, table: Oid) -> Option<Write> {
    let (_, column) = loaded.attributes().next()?;
    match table == loaded.record.relation {
        true => statistics::analyzed_by(table, &column.attribute),
        false => statistics::analyzed_by(table, &column.attribute.counterpart(table)?),
    }
}

/// `earlier` is an earlier result for the same member, and only saves work.
pub fn of_member(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    earlier: Option<&Drift>,
) -> Drift {
    let definition = &loaded.record.definition;
    let (baseline, size) = (definition.baselines[member], table.size());
    let is_probed = table.is_heap() && table.is_readable();
    let sample = PageSample::new(&loaded.record, member, table, size.pages);
    let unseen = UnseenWrites::new(&definition.snapshot, &sample);
    let (mut added, mut removed, mut unfinished) = (0.0, 0.0, 0.0);
    sample.for_each(|Stamp { inserted, deleted }, weight| {
        let write = match (
            unseen.contains(inserted),
            deleted.filter(|&write| unseen.contains(write)),
        ) {
            (true, None) => (&mut added, inserted),
            (false, Some(deleted)) => (&mut removed, deleted),
            _ => return,
        };
        *write.0 += weight;
        unfinished += if unseen.is_running(write.1) {
            weight
        } else {
            0.0
        };
    });

    let newer_analysis = analysis(loaded, table.oid())
        .filter(|&write| baseline.absorbed > 0.0 || unseen.contains(write));
    let is_sampled = is_probed && sample.len() < size.pages as usize;
    let revealed = newer_analysis
        .filter(|_| is_sampled && baseline.absorbed == 0.0)
        .map(|analysis| {
            let known = earlier
                .and_then(|earlier| earlier.revealed.clone())
                .filter(|(xid, _)| *xid == analysis.xid);
            known.unwrap_or_else(|| {
                (
                    analysis.xid,
                    unexplained_shares(loaded, table.oid(), size.rows.min(baseline.rows)),
                )
            })
        });
    let shown = revealed.as_ref().map_or(&[][..], |(_, shares)| shares);
    let written = match f64::max(added, removed) {
        0.0 => size.rows * shown.iter().copied().fold(0.0, f64::max),
        written => written,
    };

    let rows = present_rows(baseline, size, table.kind(), is_probed, written > 0.0);
    let share = |part: f64| (part / rows.max(baseline.rows).max(1.0)).clamp(0.0, 1.0);
    let (changed, grown) = (
        share(written.max((rows - baseline.rows).abs())),
        share(rows - baseline.rows),
    );
    let unlearned = (changed + baseline.absorbed).min(1.0);
    let may_differ = unlearned > 0.0 || !is_probed || definition.is_restored();
    let (joint, columns) = match changed {
        0.0 => (0.0, Vec::new()),
        _ => {
            let pages = if changed < VISIBLE_CHANGE || !is_probed {
                Vec::new()
            } else {
                sample.for_rows(size.pages)
            };
            mismatch(
                loaded,
                observation::fidelity(loaded, member, table, &pages),
                shown,
                changed,
            )
        }
    };
    Drift {
        rows,
        changed,
        removed: changed - grown,
        grown,
        unlearned,
        joint,
        columns,
        has_newer_statistics: may_differ && newer_analysis.is_some(),
        is_provisional: share(unfinished) > VISIBLE_CHANGE,
        revealed,
    }
}

/// The joint drift and each column's. Where there is no evidence, every changed row counts.
fn mismatch(
    loaded: &LoadedModel,
    fidelity: Option<Fidelity>,
    shown: &[f64],
    changed: f64,
) -> (f64, Vec<f64>) {
    let Some(Fidelity { columns, joint }) = fidelity else {
        return (changed, Vec::new());
    };
    let of_input = |input: &Attribute| {
        // A document's own column may be unreadable, while those of its parts are not.
        let readers = (loaded.columns.iter().zip(&columns))
            .filter(|(column, _)| matches!(column.inputs(), [only] if only.number == input.number));
        let own = loaded
            .record
            .position_of(input.number)
            .and_then(|position| columns[position]);
        own.or_else(|| readers.filter_map(|(_, drift)| *drift).reduce(f64::max))
            .unwrap_or(changed)
    };
    let of_column = |(index, column): (usize, &ModelColumn)| {
        let drift = columns[index]
            .unwrap_or_else(|| column.inputs().iter().map(of_input).fold(0.0, f64::max));
        drift
            .max(shown.get(index).copied().unwrap_or(0.0))
            .min(changed)
    };
    (
        joint.unwrap_or(changed).min(changed),
        loaded.columns.iter().enumerate().map(of_column).collect(),
    )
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
