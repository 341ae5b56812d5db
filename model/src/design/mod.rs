//! Training: which blocks a model has, and how its bytes are spent on them.

mod automatic;
mod correlation;
mod fitting;
mod merging;
mod paper;
mod warm;
mod workload;

pub use warm::WarmStart;

use crate::block::Block;
use crate::columns::Dictionary;
use crate::error::{Result, TrainError};
use crate::format;
use crate::model::Model;
use crate::monitor::Monitor;
use crate::options::Options;
use crate::table::Table;
use correlation::Correlations;
use workload::Workload;

const DEFAULT_BINS: usize = 160;

struct Trainer<'a> {
    table: &'a Table,
    options: &'a Options,
    monitor: &'a dyn Monitor,
}

/// Fits a model on the current rayon pool. The same table and options give the same model.
pub fn train(
    mut table: Table,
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
    let bytes = format::usable_bytes(options.model_bytes()).checked_sub(dictionaries);
    let bytes = bytes.ok_or_else(|| trainer.too_small())?;
    let (blocks, drawn_error) = match table.all.len() {
        0 => (Vec::new(), 0.0),
        _ => trainer.blocks(bytes, warm)?,
    };
    Ok(Model {
        rows: table.rows,
        sample_rows: table.sample_rows,
        drawn_error,
        columns: table.dictionaries,
        blocks,
    })
}

impl Trainer<'_> {
    /// The blocks in their order, and their mean error on drawn queries.
    fn blocks(&self, bytes: usize, warm: Option<&WarmStart>) -> Result<(Vec<Block<'static>>, f64)> {
        let correlations = Correlations::measure(self.table, self.monitor)?;
        let workload = Workload::draw(self.table, &self.table.all.columns(), self.monitor)?;
        let finish = |mut blocks: Vec<Block<'static>>| {
            correlations.order(&mut blocks);
            if !self.options.is_paper_design() {
                automatic::prefer_precise(&mut blocks);
            }
            let error = workload.mean_error(&blocks, self.monitor)?;
            Ok((blocks, error))
        };
        if let Some(warm) = warm
            && let Some(blocks) = warm.refit(self, bytes)?
        {
            let (blocks, error) = finish(blocks)?;
            if self.options.is_paper_design() || warm.accepts(error) {
                return Ok((blocks, error));
            }
        }
        finish(match self.options.is_paper_design() {
            true => paper::fit(self, bytes)?,
            false => automatic::fit(self, &correlations, &workload, bytes)?,
        })
    }

    fn too_small(&self) -> TrainError {
        TrainError::TooSmall {
            limit: self.options.model_bytes(),
        }
    }
}
