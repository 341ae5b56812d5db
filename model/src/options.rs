use serde::{Deserialize, Serialize};

/// The highest rank, because a block stores component numbers in 16 bits.
pub const MAX_RANK: usize = 65_535;
pub const MAX_BINS: usize = 4096;
pub(crate) const DEFAULT_BINS: usize = 160;
pub const MAX_MODEL_BYTES: usize = 512 << 20;

/// How a block's CP decomposition is found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    #[default]
    Split,
    Als,
}

/// What to train. Columns are named by their position. An option left as `None` is chosen from the
/// data.
#[derive(Debug, Clone)]
pub struct Options {
    /// A cap on the stored model.
    pub max_bytes: usize,
    /// A cap on the memory that training holds.
    pub memory_bytes: usize,
    /// Attributes in each block: the paper's k.
    pub block_size: Option<usize>,
    /// Any this many attributes share some block: the paper's t.
    pub cover: Option<usize>,
    /// Disjoint groups of columns, each covered as one attribute.
    pub merged: Vec<Vec<usize>>,
    /// Columns that every block holds.
    pub pinned: Vec<usize>,
    pub blocks: Option<Vec<Vec<usize>>>,
    /// The most components in a block: the paper's R.
    pub rank: Option<usize>,
    pub bins: Option<usize>,
    pub method: Method,
    pub sample_rows: Option<u64>,
    /// How many of the last columns stay out of the blocks. Each costs only its dictionary and its
    /// part of the sample.
    pub side_columns: usize,
    /// The columns that hold key classes. Only joins ask about them.
    pub key_classes: Vec<usize>,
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
            side_columns: 0,
            key_classes: Vec::new(),
        }
    }
}

impl Options {
    /// The cap on the model's size. It is at most a sixth of the memory, because training holds
    /// several copies while it compares candidates and writes the result.
    pub fn model_bytes(&self) -> usize {
        (self.max_bytes.min(self.memory_bytes / 6)).min(MAX_MODEL_BYTES)
    }

    /// The most heap that training plans to hold. The rest of the cap is for the allocator's
    /// overhead and the caller's own process.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.memory_bytes / 4 * 3
    }

    /// The attributes to cover: each merged group, and each column that is neither merged nor
    /// pinned.
    pub(crate) fn attributes(&self, columns: usize) -> Vec<Vec<usize>> {
        let Self { merged, pinned, .. } = self;
        let is_free = |c: &usize| !pinned.contains(c) && !merged.iter().any(|m| m.contains(c));
        let free = (0..columns).filter(is_free).map(|column| vec![column]);
        let mut attributes: Vec<_> = merged.iter().cloned().chain(free).collect();
        attributes.sort();
        attributes
    }

    /// `columns` and the pinned columns, sorted and without duplicates.
    pub(crate) fn with_pinned(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut columns = Vec::from_iter(columns);
        columns.extend(&self.pinned);
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Whether the caller gave the blocks or the covering's parameters. If not, the design is
    /// chosen by measuring errors.
    pub(crate) fn is_paper_design(&self) -> bool {
        self.block_size.is_some() || self.cover.is_some() || self.blocks.is_some()
    }
}
