//! How a model was trained. It is stored as JSON. Later releases must read what earlier ones wrote,
//! so a new field needs a default.

use code_model::Method;
use serde::{Deserialize, Serialize};

use crate::pg::range_set::RangeSet;
use crate::pg::snapshot::Snapshot;
use crate::settings;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Definition {
    /// With columns named by their position in the model.
    pub arguments: Arguments<usize>,

    /// For a view, what its query was.
    pub view_fingerprint: Option<u64>,
    /// For each member, its size when it was last read or rescaled.
    pub baselines: Vec<Baseline>,
    #[serde(rename = "horizon")]
    pub snapshot: TrainingSnapshot,
    pub train_seconds: f64,
    /// The owner lets the planner use it for users under row security.
    pub under_row_security: bool,
    /// Background refreshes that have failed in a row, and when the last did.
    pub failures: u32,
    pub failed_at: i64,
    /// Training had no room for a link, so another training would not learn it either.
    #[serde(default)]
    pub has_skipped_links: bool,
    /// The background worker chose to train it.
    #[serde(default)]
    pub is_automatic: bool,
    /// Oldest first.
    #[serde(default)]
    pub segments: Vec<Appended>,
    #[serde(default)]
    pub appended_at: Option<i64>,
}

/// A segment that was added after training. Its bytes are a note's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Appended {
    /// When that note was made.
    pub id: i64,
    /// The rows that were read for it, and for the segments that it replaced in its place.
    pub effort: f64,
    /// `None` once the model's own snapshot has come to stand for its rows too.
    pub reading: Option<Reading>,
}

/// Which rows an appended segment holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reading {
    pub snapshot: Snapshot,
    /// In the order of their members.
    pub extents: Vec<Extent>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Extent {
    pub member: usize,
    pub rows: f64,
    /// Where its new rows were read. `None` if the whole table was, as a new member.
    pub pages: Option<RangeSet>,
    /// The table's `pg_class.relfilenode`.
    pub file: u32,
}

impl Appended {
    pub fn extent_of(&self, member: usize) -> Option<(&Snapshot, &Extent)> {
        let Reading { snapshot, extents } = self.reading.as_ref()?;
        let position = extents.binary_search_by_key(&member, |extent| extent.member);
        Some((snapshot, &extents[position.ok()?]))
    }
}

/// `code_train`'s arguments, with columns named by `C`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Arguments<C> {
    pub columns: Option<Vec<C>>,
    pub max_bytes: usize,
    pub block_size: Option<usize>,
    pub cover: Option<usize>,
    pub merged: Vec<Vec<C>>,
    pub pinned: Vec<C>,
    pub blocks: Option<Vec<Vec<C>>>,
    pub rank: Option<usize>,
    pub bins: Option<usize>,
    pub method: Method,
    pub sample_rows: Option<u64>,
    #[serde(default)]
    pub read_rows: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Baseline {
    pub rows: f64,
    pub pages: u32,
    /// `pg_class.reltuples` at the time.
    pub counted_rows: f32,
    /// `pg_class.relpages` at the last append. A new count may give the old number of rows again.
    #[serde(default)]
    pub counted_pages: Option<u32>,
    /// An append found that some of `rows` were gone, so only PostgreSQL's count tells how many there are.
    #[serde(default)]
    pub has_lost_rows: bool,
    /// The fraction of rows that had changed when only the weights were refreshed.
    pub absorbed: f64,
    /// `pg_class.relfilenode` at the time. Releases before 0.3.0 left it out.
    #[serde(default)]
    pub file: Option<u32>,
}

/// Tells the transactions that the baselines include from later ones.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrainingSnapshot {
    Snapshot {
        #[serde(flatten)]
        snapshot: Snapshot,
        /// The IDs that inserted the rows on the sampled pages. A frozen row keeps its ID, and only
        /// these tell it from a later row whose transaction has the same ID in a later epoch.
        #[serde(default)]
        inserters: Option<RangeSet>,
    },
    /// The transaction that restored the row. Those that restored the tables are unknown.
    Restored(u32),
}

impl Default for TrainingSnapshot {
    fn default() -> Self {
        Self::Restored(0)
    }
}

impl Definition {
    /// Takes the model to hold all that `snapshot` sees, in whichever segment.
    pub fn set_snapshot(&mut self, snapshot: TrainingSnapshot) {
        self.snapshot = snapshot;
        for segment in &mut self.segments {
            segment.reading = None;
        }
    }

    /// How many segments that snapshot stands for, counting from the trained one.
    pub fn segments_under_snapshot(&self) -> usize {
        1 + self
            .segments
            .partition_point(|segment| segment.reading.is_none())
    }

    /// The rows of a member that those stand for.
    pub fn rows_under_snapshot(&self, member: usize) -> f64 {
        let appended = self
            .segments
            .iter()
            .filter_map(|segment| segment.extent_of(member));
        self.baselines[member].rows - appended.map(|(_, extent)| extent.rows).sum::<f64>()
    }

    pub fn is_restored(&self) -> bool {
        matches!(self.snapshot, TrainingSnapshot::Restored(_))
    }
}

impl<C: Copy> Arguments<C> {
    pub fn rows_to_read(&self) -> u64 {
        self.read_rows.unwrap_or(settings::READ_ROWS.get() as u64)
    }

    /// Names the columns another way, and leaves out those that have no such name.
    pub fn rename<D>(&self, rename: impl Fn(C) -> Option<D>) -> Arguments<D> {
        let list = |columns: &Vec<C>| {
            columns
                .iter()
                .filter_map(|&c| rename(c))
                .collect::<Vec<D>>()
        };
        let lists =
            |lists: &Vec<Vec<C>>| lists.iter().map(list).filter(|l| !l.is_empty()).collect();
        Arguments {
            columns: self.columns.as_ref().map(list),
            max_bytes: self.max_bytes,
            block_size: self.block_size,
            cover: self.cover,
            merged: lists(&self.merged),
            pinned: list(&self.pinned),
            blocks: self.blocks.as_ref().map(lists),
            rank: self.rank,
            bins: self.bins,
            method: self.method,
            sample_rows: self.sample_rows,
            read_rows: self.read_rows,
        }
    }
}
