//! Format 2: the arrays in the order of [`visit`], and everything else as [`Metadata`].
//!
//! Once it is released, neither may change.

use serde::{Deserialize, Serialize};

use super::codec;
use super::parts::{StoredBlock, StoredColumn};
use crate::arrays::{Arrays, PART_BYTES, Reader, Writer};
use crate::columns::Dictionary;
use crate::error::FormatError;
use crate::model::Model;

#[derive(Serialize, Deserialize)]
struct Metadata {
    rows: u64,
    table_rows: u64,
    sample_rows: Option<u64>,
    workload_error: f64,
    /// Each with its distinct values.
    columns: Vec<(StoredColumn, f64)>,
    side_columns: usize,
    blocks: Vec<StoredBlock>,
    has_sample: bool,
    tallies: Vec<(StoredColumn, f64)>,
    key_columns: Vec<usize>,
    array_lengths: Vec<u32>,
}

fn visit<'a>(model: &mut Model<'a>, arrays: &mut impl Arrays<'a>) -> Result<(), FormatError> {
    model.first_arrays(arrays)?;
    model.sample.arrays(arrays)?;
    arrays.visit(&mut model.dependencies)?;
    model
        .tallies
        .iter_mut()
        .try_for_each(|tally| tally.arrays(arrays))?;
    model
        .keys
        .iter_mut()
        .try_for_each(|(_, counts)| counts.arrays(arrays))
}

/// Returns the arrays, after `start` zero bytes for the header, and the metadata.
pub(super) fn write(mut model: Model, start: usize) -> (Vec<u8>, Vec<u8>) {
    // Reserved at once, because growing would hold the bytes up to three times over.
    let size = model.size_bytes();
    let mut bytes = Vec::with_capacity(size + size / 32 + 2 * PART_BYTES);
    bytes.resize(start, 0);
    let mut writer = Writer {
        bytes,
        lengths: Vec::new(),
    };
    visit(&mut model, &mut writer).expect("writing cannot fail");
    let describe = |dictionary: &Dictionary| (StoredColumn::of(dictionary), dictionary.distinct);
    let metadata = Metadata {
        rows: model.rows,
        table_rows: model.table_rows,
        sample_rows: model.sample_rows,
        workload_error: model.workload_error,
        columns: model.columns.iter().map(describe).collect(),
        side_columns: model.side_columns,
        blocks: model.blocks.into_iter().map(StoredBlock::of).collect(),
        has_sample: !model.sample.columns.is_empty(),
        tallies: model.tallies.iter().map(describe).collect(),
        key_columns: model.keys.iter().map(|(column, _)| *column).collect(),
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
    let stored: Metadata = codec::decode(metadata)?;
    let restore = |(column, distinct): (StoredColumn, f64)| {
        let mut dictionary = column.restore();
        dictionary.distinct = distinct;
        dictionary
    };
    let mut model = Model {
        rows: stored.rows,
        table_rows: stored.table_rows,
        sample_rows: stored.sample_rows,
        workload_error: stored.workload_error,
        columns: stored.columns.into_iter().map(restore).collect(),
        side_columns: stored.side_columns,
        blocks: stored
            .blocks
            .into_iter()
            .map(StoredBlock::restore)
            .collect(),
        tallies: stored.tallies.into_iter().map(restore).collect(),
        keys: stored
            .key_columns
            .into_iter()
            .map(|column| (column, Default::default()))
            .collect(),
        ..Model::default()
    };
    if stored.has_sample {
        model
            .sample
            .columns
            .resize_with(model.columns.len(), Default::default);
    }
    Reader::read(arrays, start, stored.array_lengths, |reader| {
        visit(&mut model, reader)
    })?;
    Ok(model)
}
