//! One backend judges a table, and leaves its verdict in a file for the others.

use serde::{Deserialize, Serialize};

use super::table::Drift;
use super::{page_sample, table};
use crate::cache::LoadedModel;
use crate::catalog::shared_file::{Companion, verdict_suffix};
use crate::pg::relation::Relation;
use crate::pg::{storage, transaction};

/// How long a verdict is relied on, in microseconds, and how much longer for each of the model's
/// members.
const VALID_FOR: i64 = 10_000_000;
const VALID_FOR_EACH_MEMBER: i64 = 20_000;
const PROVISIONALLY_VALID_FOR: i64 = 1_000_000;
/// An unchanged table of so few pages is judged again in less time than a file is read.
const FEW_PAGES: u32 = 4;
/// Once all the trained rows have left a heap, at least this share of it has changed.
const REPLACED: f64 = 0.5;

/// What can be had of a table without reading it. A verdict is void once this differs.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Outline {
    pages: u32,
    file: u32,
    counted_rows: f32,
    analysis: Option<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub drift: Drift,
    outline: Outline,
    at: i64,
    until: i64,
}

impl Outline {
    fn of(loaded: &LoadedModel, table: &Relation) -> Self {
        let size = table.size();
        Self {
            pages: size.pages,
            file: size.file,
            counted_rows: size.counted_rows,
            analysis: table::analysis(loaded, table.oid()).map(|write| write.xid),
        }
    }
}

impl Verdict {
    /// Whether it holds for a table that now has `pages`, and is otherwise as it was.
    pub fn holds(&self, pages: u32) -> bool {
        let tolerance = if self.drift.changed > 0.0 {
            self.outline.pages / 100
        } else {
            0
        };
        self.outline.pages.abs_diff(pages) <= tolerance
            && (self.at..self.until).contains(&transaction::now())
    }

    fn file(loaded: &LoadedModel, table: &Relation) -> Option<Companion> {
        loaded.companion(&verdict_suffix(table.oid()))
    }

    /// The last verdict that any backend left, and whether it still holds.
    pub fn shared(loaded: &LoadedModel, table: &Relation) -> Option<(Self, bool)> {
        let verdict: Self = serde_json::from_slice(&Self::file(loaded, table)?.read()?).ok()?;
        let now = Outline::of(loaded, table);
        let holds = verdict.holds(now.pages)
            && verdict.outline
                == Outline {
                    pages: verdict.outline.pages,
                    ..now
                };
        Some((verdict, holds))
    }

    /// Judges the table now, and tells the others. `has_rows_elsewhere` is the caller's answer to
    /// [`storage::has_rows_elsewhere`]. With none, the planner is asked only if the heap looks as
    /// if its rows had been moved out, since that would slow down every connection's first plan.
    pub fn reach(
        loaded: &LoadedModel,
        member: usize,
        table: &Relation,
        earlier: Option<&Drift>,
        has_rows_elsewhere: Option<bool>,
    ) -> Self {
        let outline = Outline::of(loaded, table);
        let mut drift = table::of_member(loaded, member, table, earlier);
        let trained_file = loaded.record.definition.baselines[member].file;
        let looks_moved =
            drift.changed >= REPLACED || trained_file.is_some_and(|file| file != outline.file);
        if has_rows_elsewhere
            .unwrap_or_else(|| looks_moved && storage::ask_planner_for_rows_elsewhere(table))
        {
            drift = Drift::unknown(drift.rows);
        }
        let members = loaded.record.members.len();
        let valid_for = if drift.is_provisional {
            PROVISIONALLY_VALID_FOR
        } else {
            VALID_FOR
        };
        let at = transaction::now();
        let verdict = Self {
            drift,
            outline,
            at,
            until: at + valid_for + VALID_FOR_EACH_MEMBER * members as i64,
        };
        let is_cheap = verdict.drift.changed == 0.0
            && !looks_moved
            && page_sample::budget(&loaded.record).min(outline.pages) <= FEW_PAGES;
        if !is_cheap
            && !verdict.drift.is_provisional
            && let Some(file) = Self::file(loaded, table)
        {
            file.write(&serde_json::to_vec(&verdict).expect("a verdict is plain data"));
        }
        verdict
    }
}
