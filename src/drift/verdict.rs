//! One backend judges a table, and leaves its verdict in a file for the others.

use serde::{Deserialize, Serialize};

use super::page_sample;
use super::search::Seeker;
use super::table::{self, Drift, Earlier, Judgement};
use super::trace::Trace;
use crate::cache::LoadedModel;
use crate::catalog::shared_file::{Companion, verdict_suffix};
use crate::pg::relation::Relation;
use crate::pg::{storage, transaction};
use crate::ration::{Rate, Ration};

/// How long a verdict is relied on, in microseconds, and how much longer for each of the model's
/// members.
pub const VALID_FOR: i64 = 10_000_000;
const VALID_FOR_EACH_MEMBER: i64 = 20_000;
const PROVISIONALLY_VALID_FOR: i64 = 1_000_000;
/// New rows end a verdict early, once in this time and more for each of them that must be read.
/// That keeps the work on a busy table below a hundredth of the time.
const EARLY_INTERVAL: i64 = 500_000;
const EARLY_INTERVAL_FOR_EACH_ROW: i64 = 200;
const SAVED_EARLY_VERDICTS: i64 = 16;
/// They always end it if the table has grown by one part in so many, or if this transaction has loaded
/// so many rows, which took longer than reading them will.
const GREAT_GROWTH: u32 = 10;
const GREAT_LOAD: u64 = 4096;
/// An unchanged table of so few pages is judged again in less time than a file is read.
const FEW_PAGES: u32 = 4;
/// Once all the trained rows have left a heap, at least this share of it has changed.
const REPLACED: f64 = 0.5;

/// What can be had of a table without reading it. A verdict is void once this differs.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Outline {
    file: u32,
    counted_rows: f32,
    analysis: Option<u32>,
}

/// Rows that the judging transaction has inserted, and not committed yet.
#[derive(Debug, Clone, Copy)]
struct OwnRows {
    transaction: u32,
    count: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub judgement: Judgement,
    pub pages: u32,
    pub at: i64,
    until: i64,
    outline: Outline,
    trace: Trace,
    /// Of verdicts that come early.
    pub(super) ration: Ration,
    /// If they count among its new rows, it is no other transaction's to see.
    #[serde(skip)]
    own_rows: Option<OwnRows>,
}

/// What a verdict is reached with, beside the table.
#[derive(Default)]
pub(super) struct Occasion<'a> {
    pub earlier: Option<&'a Verdict>,
    /// Set for a plan. A view or the worker has the time to look afresh.
    pub ration: Option<Ration>,
    /// The caller's answer to [`storage::has_rows_elsewhere`]. With none, the planner is asked only if
    /// the heap looks as if its rows had been moved out, since that would slow down every
    /// connection's first plan.
    pub has_rows_elsewhere: Option<bool>,
}

impl Outline {
    fn of(loaded: &LoadedModel, table: &Relation) -> Self {
        let size = table.size();
        Self {
            file: size.file,
            counted_rows: size.counted_rows,
            analysis: table::analysis(loaded, table.oid()).map(|write| write.xid),
        }
    }
}

impl Verdict {
    pub fn has_own_rows(&self) -> bool {
        self.own_rows.is_some()
    }

    pub(super) fn is_recent(&self) -> bool {
        (self.at..self.until).contains(&transaction::now())
    }

    fn early_rate(&self) -> Rate {
        let growth = self.judgement.growth.as_ref();
        let rows = growth.map_or(0.0, |growth| growth.new_rows.rows_to_read());
        Rate {
            interval: EARLY_INTERVAL + EARLY_INTERVAL_FOR_EACH_ROW * rows as i64,
            saved: SAVED_EARLY_VERDICTS,
        }
    }

    /// Whether a recent verdict will do for the table, which now has `pages`.
    pub(super) fn serves(&self, table: &Relation, pages: u32, ration: Ration) -> bool {
        let (own_rows, own_before) = (
            table.uncommitted_inserts(),
            self.own_rows.map_or(0, |own| own.count),
        );
        let is_over = |own: OwnRows| !transaction::is_current(own.transaction);
        if self.own_rows.is_some_and(is_over)
            || !(own_before..own_before + GREAT_LOAD).contains(&own_rows)
            || self.pages.abs_diff(pages) > self.pages / GREAT_GROWTH
        {
            return false;
        }
        if ration
            .max(self.ration)
            .after_turn(self.early_rate())
            .is_none()
        {
            return true;
        }
        pages == self.pages
            && own_rows < own_before + self.trace.notable_rows()
            && !self.trace.shows_new_rows(table, pages)
    }

    fn file(loaded: &LoadedModel, table: &Relation) -> Option<Companion> {
        loaded.companion(&verdict_suffix(table.oid()))
    }

    /// The last verdict that any backend left.
    pub(super) fn shared(loaded: &LoadedModel, table: &Relation) -> Option<Self> {
        serde_json::from_slice(&Self::file(loaded, table)?.read()?).ok()
    }

    pub(super) fn fits(&self, loaded: &LoadedModel, table: &Relation) -> bool {
        self.is_recent() && self.outline == Outline::of(loaded, table)
    }

    /// Judges the table now, and tells the others.
    pub(super) fn reach(
        loaded: &LoadedModel,
        member: usize,
        table: &Relation,
        occasion: Occasion,
    ) -> Self {
        let (outline, pages) = (Outline::of(loaded, table), table.pages());
        let notable = occasion
            .earlier
            .map_or(1, |earlier| earlier.trace.notable_rows());
        let own_rows = OwnRows {
            transaction: transaction::top_id().unwrap_or(0),
            count: table.uncommitted_inserts(),
        };
        let own_rows = Some(own_rows).filter(|own| own.count >= notable);
        let seeker = own_rows.map_or(Seeker::AnyPlan, |_| Seeker::OwnPlan);
        let is_cut_short = |earlier: &&Verdict| {
            occasion.ration.is_some() && earlier.is_recent() && earlier.outline == outline
        };
        let cut_short = occasion.earlier.filter(is_cut_short);
        let earlier =
            (occasion.earlier).map(|earlier| Earlier::new(&earlier.judgement, cut_short.is_some()));
        let (mut judgement, writes) = table::judge(loaded, member, table, seeker, earlier);
        let trained_file = loaded.record.definition.baselines[member].file;
        let looks_moved = judgement.drift.changed >= REPLACED
            || trained_file.is_some_and(|file| file != outline.file);
        if (occasion.has_rows_elsewhere)
            .unwrap_or_else(|| looks_moved && storage::ask_planner_for_rows_elsewhere(table))
        {
            judgement = Judgement {
                drift: Drift::unknown(judgement.drift.rows),
                growth: None,
            };
        }
        let is_provisional = judgement.drift.is_provisional;
        let valid_for = if is_provisional {
            PROVISIONALLY_VALID_FOR
        } else {
            VALID_FOR
        };
        let at = transaction::now();
        let until = at + valid_for + VALID_FOR_EACH_MEMBER * loaded.record.members.len() as i64;
        let earlier_ration = occasion.earlier.map(|earlier| earlier.ration);
        let mut ration = occasion.ration.max(earlier_ration).unwrap_or_default();
        if let Some(earlier) = cut_short {
            ration = ration.after_turn(earlier.early_rate()).unwrap_or(ration);
        }
        let verdict = Self {
            judgement,
            pages,
            at,
            // It may rest on the earlier one's sample of rows.
            until: cut_short.map_or(until, |earlier| earlier.until.min(until)),
            outline,
            trace: Trace::new(table, pages, &writes),
            ration,
            own_rows,
        };
        let is_cheap = verdict.judgement.drift.changed == 0.0
            && !looks_moved
            && page_sample::budget(&loaded.record).min(pages) <= FEW_PAGES;
        if !is_cheap
            && !is_provisional
            && own_rows.is_none()
            && let Some(file) = Self::file(loaded, table)
        {
            file.write(&serde_json::to_vec(&verdict).expect("a verdict is plain data"));
        }
        verdict
    }
}

/// It starts from what plans have found.
pub fn for_append(loaded: &LoadedModel, member: usize, table: &Relation) -> Judgement {
    let shared = Verdict::shared(loaded, table);
    let earlier = (shared.as_ref()).map(|verdict| Earlier::new(&verdict.judgement, false));
    table::judge(loaded, member, table, Seeker::Append, earlier).0
}
