//! Reads format 1, of release 0.1.0: the arrays of [`Model::first_arrays`], and [`Metadata`].

use serde::Deserialize;

use super::codec;
use super::parts::{StoredBlock, StoredColumn};
use crate::arrays::Reader;
use crate::error::FormatError;
use crate::model::Model;

#[derive(Deserialize)]
struct Metadata {
    rows: u64,
    sample_rows: Option<u64>,
    workload_error: f64,
    columns: Vec<StoredColumn>,
    blocks: Vec<StoredBlock>,
    array_lengths: Vec<u32>,
}

/// The model borrows its arrays from `arrays[start..]`.
pub(super) fn read<'a>(
    arrays: &'a [u8],
    start: usize,
    metadata: &[u8],
) -> Result<Model<'a>, FormatError> {
    let stored: Metadata = codec::decode(metadata)?;
    let mut model = Model {
        rows: stored.rows,
        table_rows: stored.rows,
        sample_rows: stored.sample_rows,
        workload_error: stored.workload_error,
        columns: stored
            .columns
            .into_iter()
            .map(StoredColumn::restore)
            .collect(),
        blocks: stored
            .blocks
            .into_iter()
            .map(StoredBlock::restore)
            .collect(),
        ..Model::default()
    };
    Reader::read(arrays, start, stored.array_lengths, |reader| {
        model.first_arrays(reader)
    })?;
    for column in &mut model.columns {
        column.validate()?;
        column.distinct = column.count_distinct();
    }
    Ok(model)
}
