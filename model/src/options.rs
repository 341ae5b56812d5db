use serde::{Deserialize, Serialize};

/// Components are numbered in 16 bits.
pub const MAX_RANK: usize = 65_535;
pub const MAX_BINS: usize = 4096;
pub const MAX_MODEL_BYTES: usize = 512 << 20;

/// How a block's CP decomposition is found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    #[default]
    Split,
    Als,
}

/// What to train. Columns are named by their position; `None` is chosen from the data.
#[derive(Debug, Clone)]
pub struct Options {
    /// A cap on the stored model.
    pub max_bytes: usize,
    /// A cap on the memory that training holds.
    pub memory_bytes: usize,
    /// The paper's k.
    pub block_size: Option<usize>,
    /// The paper's t.
    pub cover: Option<usize>,
    /// Disjoint groups of columns, each covered as one attribute.
    pub merged: Vec<Vec<usize>>,
    /// Columns that every block holds.
    pub pinned: Vec<usize>,
    pub blocks: Option<Vec<Vec<usize>>>,
    /// The paper's R, at most.
    pub rank: Option<usize>,
    pub bins: Option<usize>,
    pub method: Method,
    pub sample_rows: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_bytes: 16 << 20,
            memory_bytes: 1 << 30,
            block_size: None,
            cover: None,
            merged: Vec::new(),
            pinned: Vec::new(),
            blocks: None,
            rank: None,
            bins: None,
            method: Method::Split,
            sample_rows: None,
        }
    }
}

impl Options {
    /// A model is held several times over while candidates are compared and it is written out.
    pub(crate) fn model_bytes(&self) -> usize {
        (self.max_bytes.min(self.memory_bytes / 6)).min(MAX_MODEL_BYTES)
    }

    /// The groups that a design keeps together: merged columns, and each other unpinned one.
    pub(crate) fn attributes(&self, columns: usize) -> Vec<Vec<usize>> {
        let Self { merged, pinned, .. } = self;
        let is_free = |c: &usize| !pinned.contains(c) && !merged.iter().any(|m| m.contains(c));
        let free = (0..columns).filter(is_free).map(|column| vec![column]);
        let mut attributes: Vec<_> = merged.iter().cloned().chain(free).collect();
        attributes.sort();
        attributes
    }

    /// The columns of a block that is to hold `columns`: those and the pinned ones, sorted.
    pub(crate) fn with_pinned(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut columns = Vec::from_iter(columns);
        columns.extend(&self.pinned);
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Whether the caller fixed the blocks, so that nothing is chosen by measuring.
    pub(crate) fn is_paper_design(&self) -> bool {
        self.block_size.is_some() || self.cover.is_some() || self.blocks.is_some()
    }
}
