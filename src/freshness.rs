//! How much a table has changed since its model was trained.
//!
//! The evidence is the table itself: on a sample of its pages, the rows written by transactions
//! that training did not see. Unlike the cumulative statistics, that survives a crash and a reset,
//! and is the same on a standby.

use std::ops::Range;

use crate::cache::Stored;
use crate::catalog::{Baseline, Horizon};
use crate::pg::pages::{self, Stamp};
use crate::pg::predicate::Predicate;
use crate::pg::relation::{self, Kind, Lock, Relation, Size};
use crate::pg::transaction;
use crate::settings;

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
    for (page, weight) in sample {
        pages::stamps(table, page, |Stamp { inserted, deleted }| {
            match (
                window.is_new(inserted),
                deleted.is_some_and(|xid| window.is_new(xid)),
            ) {
                (true, false) => added += weight,
                (false, true) => removed += weight,
                _ => {}
            }
        });
    }
    let written = f64::max(added, removed);
    let rows = present_rows(baseline, size, table.kind(), is_probed, written > 0.0);
    let changed =
        (written.max((rows - baseline.rows).abs()) / rows.max(baseline.rows).max(1.0)).min(1.0);
    let unlearned = (changed + baseline.absorbed).min(1.0);

    let may_differ = unlearned > 0.0 || !is_probed || definition.is_restored();
    let analyzed_by = || {
        let column = stored
            .columns
            .iter()
            .flatten()
            .next()?
            .attribute
            .counterpart(table.oid())?;
        pages::analyzed_by(table.oid(), column.number)
    };
    Freshness {
        rows,
        changed,
        unlearned,
        has_newer_statistics: may_differ
            && analyzed_by().is_some_and(|xid| baseline.absorbed > 0.0 || window.is_new(xid)),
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

/// The transactions that the model has not seen.
struct Window<'a> {
    next: u32,
    /// How many IDs before `next` it spans.
    length: u32,
    running: &'a [u32],
}

impl<'a> Window<'a> {
    fn new(horizon: &'a Horizon, table: &Relation, sample: &[(u32, f64)]) -> Self {
        let full_next = transaction::next_id();
        let next = full_next as u32;
        let (length, running) = match horizon {
            Horizon::Snapshot {
                next: first,
                running,
            } => (
                full_next.saturating_sub(*first).min(u32::MAX.into()) as u32,
                &running[..],
            ),
            // A restore loads each table in one transaction, before or after the model's.
            Horizon::Restored(model) => {
                let age = |xid: u32| next.wrapping_sub(xid);
                let mut oldest = None;
                for &(page, _) in sample {
                    pages::stamps(table, page, |stamp| {
                        oldest = oldest.max(Some(age(stamp.inserted)))
                    });
                }
                (
                    age(*model)
                        .min(oldest.unwrap_or(u32::MAX))
                        .saturating_sub(1),
                    &[][..],
                )
            }
        };
        Self {
            next,
            length,
            running,
        }
    }

    fn is_new(&self, xid: u32) -> bool {
        const FIRST_NORMAL: u32 = 3;
        xid >= FIRST_NORMAL
            && ((1..=self.length).contains(&self.next.wrapping_sub(xid))
                || self.running.contains(&xid))
    }
}

/// Of a whole model.
#[derive(Debug, Clone, Default)]
pub struct Status {
    pub rows: f64,
    pub changed: f64,
    pub unlearned: f64,
    /// A column or a view's query is no longer what was trained, or a member is new or stale.
    pub needs_training: bool,
    /// None of it is used.
    pub is_stale: bool,
}

/// `None` if that would mean waiting for a lock.
pub fn of_model(stored: &Stored) -> Option<Status> {
    let record = &stored.record;
    let relation = Relation::peek(record.relation, Lock::Read)?;
    let mut status = Status {
        needs_training: stored.columns.iter().any(Option::is_none),
        ..Status::default()
    };
    let mut unmatched: rustc_hash::FxHashMap<_, _> =
        record.members.iter().copied().zip(0..).collect();
    let (mut changed, mut unlearned) = (0.0, 0.0);
    for oid in relation::with_descendants(record.relation) {
        let table = Relation::peek(oid, Lock::Read)?;
        if let Some(member) = unmatched.remove(&oid) {
            let freshness = of_member(stored, member, &table);
            let weight = freshness.rows.max(record.definition.baselines[member].rows);
            status.rows += freshness.rows;
            status.needs_training |= freshness.is_stale()
                && weight * freshness.changed > settings::REFRESH_THRESHOLD.get().into();
            changed += weight * freshness.changed;
            unlearned += weight * freshness.unlearned;
        } else if table.is_readable() {
            let size = table.size();
            let rows = if size.pages == 0 && table.kind() != Kind::Foreign {
                0.0
            } else {
                size.rows
            };
            status.rows += rows;
            status.needs_training |= rows > settings::REFRESH_THRESHOLD.get().into();
            (changed, unlearned) = (changed + rows, unlearned + rows);
        }
    }
    let baseline_rows = |member: usize| record.definition.baselines[member].rows;
    let detached: f64 = unmatched.into_values().map(baseline_rows).sum();
    let rows = status
        .rows
        .max((0..record.members.len()).map(baseline_rows).sum())
        .max(1.0);
    status.changed = ((changed + detached) / rows).min(1.0);
    status.unlearned = ((unlearned + detached) / rows).min(1.0);
    if is_redefined(stored, &relation) {
        (status.changed, status.unlearned) = (1.0, 1.0);
    }
    status.is_stale = status.changed > settings::STALE_FRACTION.get()
        || stored.columns.iter().all(Option::is_none);
    Some(status)
}

/// What a view's query is now; `None` for other relations.
pub fn view_fingerprint(relation: &Relation) -> Option<u64> {
    let everything = (relation.kind() == Kind::View).then(|| Predicate::parse(relation, "true"))?;
    Some(everything.ok()?.rewrite().fingerprint())
}

/// Whether a view's query is known to differ from the trained one. A restore changes its OIDs.
pub fn is_redefined(stored: &Stored, relation: &Relation) -> bool {
    let definition = &stored.record.definition;
    !definition.is_restored() && definition.view_fingerprint != view_fingerprint(relation)
}
