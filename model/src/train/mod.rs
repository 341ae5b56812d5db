//! Training: encode the table, choose its blocks, fit each one and pack the result.

mod design;
mod fit;
mod pack;
mod table;

pub use design::WarmStart;
pub use table::{EncodedTable, Row, Source, encode};

use crate::arrays;
use crate::columns::Dictionary;
use crate::error::Result;
use crate::model::Model;
use crate::monitor::Monitor;
use crate::options::Options;
use design::Trainer;

const DEFAULT_BINS: usize = 160;

/// Fits a model on the current rayon pool. The same table and options give the same model.
pub fn train(
    mut table: EncodedTable,
    options: &Options,
    warm: Option<&WarmStart>,
    monitor: &dyn Monitor,
) -> Result<Model<'static>> {
    for dictionary in &mut table.dictionaries {
        dictionary.choose_bins(options.bins.unwrap_or(DEFAULT_BINS));
    }
    let trainer = Trainer {
        table: &table,
        options,
        monitor,
    };
    let dictionaries: usize = table.dictionaries.iter().map(Dictionary::size_bytes).sum();
    let bytes = arrays::usable_bytes(options.model_bytes()).checked_sub(dictionaries);
    let bytes = bytes.ok_or_else(|| trainer.too_small())?;
    let (blocks, workload_error) = match table.all.len() {
        0 => (Vec::new(), 0.0),
        _ => trainer.fit_blocks(bytes, warm)?,
    };
    Ok(Model {
        rows: table.rows,
        sample_rows: table.sample_rows,
        workload_error,
        columns: table.dictionaries,
        blocks,
    })
}
