//! The paper's design: a covering of the attributes, or the caller's own blocks.

use super::trainer::Trainer;
use crate::block::Block;
use crate::covering;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::options::Options;

/// The paper's t in most of its experiments.
const DEFAULT_COVER: usize = 3;
/// Just above the highest rank in the paper.
pub(super) const DEFAULT_RANK: usize = 16_384;

pub(super) fn fit(trainer: &Trainer, mut bytes: usize) -> Result<Vec<Block<'static>>> {
    // Fit the blocks with the fewest cells first, so that the bytes they leave go to the larger
    // ones.
    let mut design = Vec::new();
    for columns in design_of(
        trainer.options,
        trainer.table.dictionaries.len(),
        trainer.monitor,
    )? {
        design.push((trainer.count_cells(&columns, 1 << 16)?, columns));
    }
    design.sort_by_key(|(cells, _)| cells.unwrap_or(usize::MAX));

    let mut blocks = Vec::new();
    for (done, (_, columns)) in design.iter().enumerate() {
        trainer.monitor.fitted(done, design.len());
        let share = bytes / (design.len() - done);
        let block = trainer.fit_plain(columns, DEFAULT_RANK, share, design.len())?;
        let block = block.ok_or_else(|| trainer.too_small())?;
        bytes -= block.size_bytes();
        blocks.push(block);
    }
    blocks.sort_by(|a, b| a.columns.cmp(&b.columns));
    Ok(blocks)
}

impl Options {
    /// Fails as training would if the design cannot be constructed, without reading any row.
    pub fn check_design(&self, columns: usize, monitor: &dyn Monitor) -> Result<()> {
        if self.is_paper_design() {
            design_of(self, columns, monitor)?;
        }
        Ok(())
    }
}

fn design_of(options: &Options, columns: usize, monitor: &dyn Monitor) -> Result<Vec<Vec<usize>>> {
    if let Some(blocks) = &options.blocks {
        return Ok((blocks.iter().map(|b| options.with_pinned(b.clone()))).collect());
    }
    let attributes = options.attributes(columns);
    if attributes.is_empty() {
        return Ok(vec![options.with_pinned([])]);
    }
    let block_size = (options.block_size).unwrap_or(options.cover.unwrap_or(DEFAULT_COVER) + 1);
    let cancelled = || monitor.cancelled();
    let construct = |cover| covering::construct(attributes.len(), block_size, cover, &cancelled);
    let mut cover = (options.cover).unwrap_or((block_size - 1).clamp(1, DEFAULT_COVER));
    let covering = loop {
        match construct(cover) {
            Err(covering::CoveringError::TooLarge { .. })
                if options.cover.is_none() && cover > 1 =>
            {
                cover -= 1;
            }
            result => break result?,
        }
    };
    let columns = |block: &Vec<usize>| {
        options.with_pinned(block.iter().flat_map(|&a| attributes[a].iter().copied()))
    };
    Ok(covering.iter().map(columns).collect())
}
