//! Design: which blocks a model has, and how its bytes are spent on them.

mod automatic;
mod correlation;
mod fitting;
mod keys;
mod merging;
mod paper;
mod threads;
mod trainer;
mod warm;
mod workload;

pub(crate) use trainer::Trainer;
pub use warm::WarmStart;
use workload::Workload;

use crate::block::Block;
use crate::error::Result;

impl Trainer<'_> {
    /// The blocks in their order, and their mean error on drawn queries.
    pub fn fit_blocks(
        &self,
        bytes: usize,
        warm: Option<&WarmStart>,
    ) -> Result<(Vec<Block<'static>>, f64)> {
        let workload = Workload::draw(self, &self.table.all.columns())?;
        let finish = |mut blocks: Vec<Block<'static>>| {
            correlation::order(self, &mut blocks)?;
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
            false => automatic::fit(self, &workload, bytes)?,
        })
    }
}
