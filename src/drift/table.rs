//! How much one table has changed since its model was trained, and how much that matters.

pub use code_estimate::Drift;
use code_model::Fidelity;
use serde::{Deserialize, Serialize};

use super::holders::Holders;
use super::observation;
use super::row_count::Known;
use super::search::{self, MAX_PAGE_RANGES, Seeker};
use super::statistics::{BEYOND_EXTREME, unexplained_shares};
use super::writes::{NewRows, Writes};
use crate::cache::LoadedModel;
use crate::catalog::Record;
use crate::columns::ModelColumn;
use crate::pg::attribute::Attribute;
use crate::pg::pages::Write;
use crate::pg::relation::{Relation, Size};
use crate::pg::{Oid, statistics, transaction};
use crate::settings;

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

/// A table's drift from its stored model, and what would be left of it if the new rows were known.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Judgement {
    pub drift: Drift,
    pub growth: Option<Growth>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Growth {
    pub new_rows: NewRows,
    pub remaining: Drift,
    /// PostgreSQL's count shows that older rows are gone.
    pub has_lost_rows: bool,
}

impl Judgement {
    /// The new rows, if plans read them. A sample of them is no match for a new training, once they
    /// have made the model stale. But it is all that is known of a partition that was made in advance.
    pub fn growth_for_plans(&self, loaded: &LoadedModel, member: usize) -> Option<&Growth> {
        let was_empty_partition = loaded.partition_column().is_some()
            && loaded.record.definition.baselines[member].rows == 0.0;
        self.growth.as_ref().filter(|growth| {
            growth.new_rows.share_to_read() == 1.0
                || was_empty_partition
                || !self.drift.is_stale(loaded)
        })
    }

    pub fn remaining(&self) -> &Drift {
        (self.growth.as_ref()).map_or(&self.drift, |growth| &growth.remaining)
    }
}

/// An earlier result for the same member.
#[derive(Clone, Copy)]
pub(super) struct Earlier<'a> {
    pub drift: &'a Drift,
    pub new_rows: Option<&'a NewRows>,
    /// Its sample of rows still stands for a table that has hardly changed since.
    pub is_recent: bool,
}

impl<'a> Earlier<'a> {
    pub fn new(judgement: &'a Judgement, is_recent: bool) -> Self {
        Self {
            drift: &judgement.drift,
            new_rows: judgement.growth.as_ref().map(|growth| &growth.new_rows),
            is_recent,
        }
    }
}

/// What is seen of a table before its rows are read.
struct Evidence<'a> {
    table: &'a Relation,
    size: Size,
    writes: &'a Writes,
    has_newer_analysis: bool,
}

/// For a refresh that learns no rows.
pub fn of_member(loaded: &LoadedModel, member: usize, table: &Relation) -> Drift {
    judge(loaded, member, table, Seeker::OwnPlan, None).0.drift
}

pub(super) fn judge(
    loaded: &LoadedModel,
    member: usize,
    table: &Relation,
    seeker: Seeker,
    earlier: Option<Earlier>,
) -> (Judgement, Writes) {
    let (record, mut size) = (&loaded.record, table.size());
    let baseline = record.definition.baselines[member];
    let holders = Holders::new(record, member, table);
    let found_before = earlier.and_then(|earlier| earlier.new_rows);
    let writes = find_writes(record, member, table, &holders, seeker, found_before);
    let new_rows = writes.new_count();
    // After a TRUNCATE or a rewrite, PostgreSQL may have no count. Its guess from the pages could be
    // high enough to hide that the old rows are gone.
    if size.counted_rows < 0.0 && new_rows > 0.0 {
        size.rows = writes.untouched + writes.added + new_rows;
    }
    let newer_analysis = analysis(loaded, table.oid())
        .filter(|&write| baseline.absorbed > 0.0 || holders.is_unseen(write));
    let revealed = newer_analysis
        .filter(|_| writes.is_sampled && baseline.absorbed == 0.0)
        .map(|analysis| {
            let known = earlier
                .and_then(|earlier| earlier.drift.revealed.clone())
                .filter(|(xid, _)| *xid == analysis.xid);
            known.unwrap_or_else(|| {
                (
                    analysis.xid,
                    unexplained_shares(loaded, table.oid(), size.rows.min(baseline.rows)),
                )
            })
        });
    let shown = revealed.as_ref().map_or(&[][..], |(_, shares)| shares);
    let most_shown = shown.iter().copied().fold(0.0, f64::max);
    let evidence = Evidence {
        table,
        size,
        writes: &writes,
        has_newer_analysis: newer_analysis.is_some(),
    };
    let known = Known {
        baseline,
        new_rows: 0.0,
        doubt: 0.0,
        is_restored: record.definition.is_restored(),
        is_analyzed: newer_analysis.is_some_and(|analysis| holders.follows_appends(analysis)),
    };
    let mut drift = evidence.amount_of_change(known, writes.added + new_rows, most_shown);
    let is_alike = |earlier: &Earlier| {
        earlier.is_recent
            && earlier.drift.changed >= VISIBLE_CHANGE
            && (earlier.drift.changed - drift.changed).abs() < VISIBLE_CHANGE
    };
    if let Some(earlier) = earlier.filter(is_alike) {
        (drift.joint, drift.columns) = (earlier.drift.joint, earlier.drift.columns.clone());
    } else if drift.changed > 0.0 {
        let fidelity = (drift.changed >= VISIBLE_CHANGE)
            .then(|| observation::fidelity(loaded, member, table, &holders));
        (drift.joint, drift.columns) = mismatch(loaded, fidelity.flatten(), shown, drift.changed);
    }
    // A rewrite can give every row a new ID. Those that were found are then just the table's end.
    let is_part_of_rewrite = baseline.file.is_some_and(|file| file != size.file)
        && baseline.rows > 0.0
        && writes.untouched == 0.0
        && writes.added > 0.0;
    let new_rows = writes.new_rows.clone().filter(|_| !is_part_of_rewrite);
    let growth = new_rows.map(|new_rows| {
        let known = Known {
            new_rows: new_rows.count,
            doubt: new_rows.doubt(),
            is_analyzed: (newer_analysis.zip(writes.last_inserter))
                .is_some_and(|(analysis, last)| transaction::precedes(last, analysis.xid)),
            ..known
        };
        // Newer statistics show the new rows too, if roughly.
        let unexplained = most_shown - new_rows.count / baseline.rows.max(1.0) - BEYOND_EXTREME;
        let mut remaining = evidence.amount_of_change(known, writes.added, unexplained.max(0.0));
        let changed = remaining.changed;
        remaining.joint = drift.joint.min(changed);
        remaining.columns = drift.columns.iter().map(|own| own.min(changed)).collect();
        Growth {
            new_rows,
            remaining,
            has_lost_rows: known.is_contradicted(size),
        }
    });
    drift.revealed = revealed;
    (Judgement { drift, growth }, writes)
}

fn find_writes(
    record: &Record,
    member: usize,
    table: &Relation,
    holders: &Holders,
    seeker: Seeker,
    found_before: Option<&NewRows>,
) -> Writes {
    let writes = Writes::find(record, member, table, holders, seeker, |end| {
        let likely = search::likely_pages(record, member, table, holders, (end, seeker));
        // After the next VACUUM, nothing else leads to the rows in space that was reused.
        match found_before {
            Some(found) => likely.union(&found.pages.below(end), MAX_PAGE_RANGES),
            None => likely,
        }
    });
    if seeker != Seeker::Append || !writes.misses_most_new_rows() {
        return writes;
    }
    let everywhere = |end| search::all_pages(table, holders, end);
    Writes::find(record, member, table, holders, seeker, everywhere)
}

impl Evidence<'_> {
    /// All of a drift but how well the changed rows are predicted. `added` rows are not among the
    /// known ones, and statistics show a change in the share `shown`.
    fn amount_of_change(&self, known: Known, added: f64, shown: f64) -> Drift {
        let written = match added.max(self.writes.removed) {
            0.0 => self.size.rows * shown,
            written => written,
        };
        let rows = known.present_rows(self.table, self.size, written > 0.0);
        let share = |part: f64| (part / rows.max(known.rows()).max(1.0)).clamp(0.0, 1.0);
        let changed = share(written.max((rows - known.rows()).abs()));
        let grown = share(rows - known.rows());
        // Dead rows swell the table until VACUUM comes, and would pass for growth.
        let seen_removed = share(self.writes.updated.max(self.writes.removed));
        let unlearned = (changed + known.baseline.absorbed).min(1.0);
        let is_probed = self.table.is_heap() && self.table.is_readable();
        let may_differ = unlearned > 0.0 || !is_probed || known.is_restored;
        Drift {
            rows,
            changed,
            removed: (changed - grown).max(seen_removed),
            grown,
            unlearned,
            has_newer_statistics: may_differ && self.has_newer_analysis,
            // A load can commit after an ANALYZE with a later ID, so new rows are never sure of that.
            has_statistics_of_all_segments: known.is_analyzed && known.new_rows == 0.0,
            is_provisional: share(self.writes.unfinished) > VISIBLE_CHANGE,
            ..Drift::default()
        }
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
