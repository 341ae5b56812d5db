//! How a model was trained. It is stored as JSON. Later releases must read what earlier ones wrote,
//! so a new field needs a default.

use code_model::Method;
use serde::{Deserialize, Serialize};

use crate::pg::snapshot::Snapshot;
use crate::pg::xid_set::XidSet;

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
        inserters: Option<XidSet>,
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
    pub fn is_restored(&self) -> bool {
        matches!(self.snapshot, TrainingSnapshot::Restored(_))
    }
}

impl<C: Copy> Arguments<C> {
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
