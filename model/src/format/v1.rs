//! Format 1: the arrays in the order of [`Model::arrays`], and everything else as [`Metadata`].
//!
//! Released models were written from these types, so their fields and order must never change.

use serde::{Deserialize, Serialize};

use super::codec;
use crate::arrays::{PART_BYTES, Reader, Writer};
use crate::block::{Block, KeptCells};
use crate::columns::{Dictionary, Kind};
use crate::error::{FormatError, ensure};
use crate::model::Model;

#[derive(Serialize, Deserialize)]
struct Metadata {
    rows: u64,
    sample_rows: Option<u64>,
    workload_error: f64,
    columns: Vec<StoredColumn>,
    blocks: Vec<StoredBlock>,
    array_lengths: Vec<u32>,
}

#[derive(Serialize, Deserialize)]
struct StoredColumn {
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
struct StoredBlock {
    columns: Vec<usize>,
    rank: usize,
    has_kept_cells: bool,
    importance: f64,
    exact: bool,
    fit_error: f64,
    mass: f64,
    unseen_share: f64,
}

/// Returns the arrays, after `start` zero bytes for the header, and the metadata.
pub(super) fn write(mut model: Model, start: usize) -> (Vec<u8>, Vec<u8>) {
    // Reserved at once, because growing would hold the bytes up to three times over.
    let size = model
        .columns
        .iter()
        .map(Dictionary::size_bytes)
        .sum::<usize>()
        + model.blocks.iter().map(Block::size_bytes).sum::<usize>();
    let mut bytes = Vec::with_capacity(size + size / 32 + 2 * PART_BYTES);
    bytes.resize(start, 0);
    let mut writer = Writer {
        bytes,
        lengths: Vec::new(),
    };
    model.arrays(&mut writer).expect("writing cannot fail");
    let metadata = Metadata {
        rows: model.rows,
        sample_rows: model.sample_rows,
        workload_error: model.workload_error,
        columns: model.columns.iter().map(StoredColumn::of).collect(),
        blocks: model.blocks.into_iter().map(StoredBlock::of).collect(),
        array_lengths: writer.lengths,
    };
    (writer.bytes, codec::encode(&metadata))
}

/// The model borrows its arrays from `arrays[start..]`.
pub(super) fn read<'a>(
    arrays: &'a [u8],
    start: usize,
    metadata: &[u8],
) -> Result<Model<'a>, FormatError> {
    let Metadata {
        rows,
        sample_rows,
        workload_error,
        columns,
        blocks,
        array_lengths,
    } = codec::decode(metadata)?;
    let mut model = Model {
        rows,
        sample_rows,
        workload_error,
        columns: columns.into_iter().map(StoredColumn::restore).collect(),
        blocks: blocks.into_iter().map(StoredBlock::restore).collect(),
    };
    let mut reader = Reader {
        bytes: arrays,
        offset: start,
        lengths: array_lengths.into_iter(),
    };
    model.arrays(&mut reader)?;
    ensure(reader.offset == arrays.len(), "array")?;
    Ok(model)
}

impl StoredColumn {
    fn of(dictionary: &Dictionary) -> Self {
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
    fn restore<'a>(self) -> Dictionary<'a> {
        let kind = match self.kind {
            StoredKind::Categorical => Kind::Categorical,
            StoredKind::Continuous => Kind::Continuous,
        };
        Dictionary::without_arrays(kind, self.complete, self.one_spelling)
    }
}

impl StoredBlock {
    fn of(block: Block) -> Self {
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
    fn restore<'a>(self) -> Block<'a> {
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
