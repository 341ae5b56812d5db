//! Training: encode the table, choose its blocks, fit each one and pack the result.

mod batch;
mod design;
mod fit;
mod listing;
mod pack;
mod sampling;
mod source;
mod survey;
mod table;

use design::Trainer;
pub use design::WarmStart;
pub use listing::list_rows;
pub use source::{Row, Source};
pub use table::{EncodedTable, encode};

use crate::columns::Dictionary;
use crate::error::Result;
use crate::model::Model;
use crate::monitor::Monitor;
use crate::options::{DEFAULT_BINS, Options};
use crate::{arrays, fidelity};

/// Fits a model on the current rayon pool. The same table and options give the same model.
pub fn train(
    mut table: EncodedTable,
    options: &Options,
    warm: Option<&WarmStart>,
    monitor: &dyn Monitor,
) -> Result<Model<'static>> {
    for dictionary in table.dictionaries.iter_mut().chain(&mut table.side) {
        dictionary.choose_bins(options.bins.unwrap_or(DEFAULT_BINS));
    }
    let trainer = Trainer {
        table: &table,
        options,
        monitor,
    };
    let dictionaries = table
        .dictionaries
        .iter()
        .chain(&table.side)
        .chain(&table.tallies);
    let dependencies = fidelity::dependencies(&table.dictionaries, &table.sample, monitor)?;
    let taken = dictionaries.map(Dictionary::size_bytes).sum::<usize>()
        + table.sample.size_bytes()
        + size_of_val(&*dependencies);
    let bytes = arrays::usable_bytes(options.model_bytes()).checked_sub(taken);
    let bytes = bytes.ok_or_else(|| trainer.too_small())?;
    let (blocks, workload_error) = match table.all.len() {
        0 => (Vec::new(), 0.0),
        _ => trainer.fit_blocks(bytes, warm)?,
    };
    Ok(Model {
        rows: table.rows,
        sample_rows: table.sample_rows,
        workload_error,
        table_rows: table.table_rows,
        side_columns: table.side.len(),
        columns: table.dictionaries.into_iter().chain(table.side).collect(),
        sample: table.sample,
        dependencies: dependencies.into(),
        tallies: table.tallies,
        keys: Vec::new(),
        blocks,
    })
}
