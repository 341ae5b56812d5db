//! How every format describes a column and a block.
//!
//! Released models were written from these types, so their fields and order must never change.

use serde::{Deserialize, Serialize};

use crate::block::{Block, KeptCells};
use crate::columns::{Dictionary, Kind};

#[derive(Serialize, Deserialize)]
pub(super) struct StoredColumn {
    kind: StoredKind,
    complete: bool,
    one_spelling: bool,
}

#[derive(Serialize, Deserialize)]
enum StoredKind {
    Categorical,
    Continuous,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredBlock {
    columns: Vec<usize>,
    rank: usize,
    has_kept_cells: bool,
    importance: f64,
    exact: bool,
    fit_error: f64,
    mass: f64,
    unseen_share: f64,
}

impl StoredColumn {
    pub fn of(dictionary: &Dictionary) -> Self {
        Self {
            kind: match dictionary.kind() {
                Kind::Categorical => StoredKind::Categorical,
                Kind::Continuous => StoredKind::Continuous,
            },
            complete: dictionary.is_complete(),
            one_spelling: dictionary.has_one_spelling(),
        }
    }

    /// The dictionary, with its arrays still empty.
    pub fn restore<'a>(self) -> Dictionary<'a> {
        let kind = match self.kind {
            StoredKind::Categorical => Kind::Categorical,
            StoredKind::Continuous => Kind::Continuous,
        };
        Dictionary::without_arrays(kind, self.complete, self.one_spelling)
    }
}

impl StoredBlock {
    pub fn of(block: Block) -> Self {
        Self {
            columns: block.columns,
            rank: block.rank,
            has_kept_cells: block.kept.is_some(),
            importance: block.importance,
            exact: block.exact,
            fit_error: block.fit_error,
            mass: block.mass,
            unseen_share: block.unseen_share,
        }
    }

    /// The block, with its arrays still empty.
    pub fn restore<'a>(self) -> Block<'a> {
        Block {
            columns: self.columns,
            rank: self.rank,
            kept: self.has_kept_cells.then(KeptCells::default),
            importance: self.importance,
            exact: self.exact,
            fit_error: self.fit_error,
            mass: self.mass,
            unseen_share: self.unseen_share,
            ..Block::default()
        }
    }
}
