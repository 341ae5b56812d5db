//! The paper's major update: training that continues from a stored decomposition.

use super::fitting::{MAX_CHOSEN_RANK, MAX_RANK_WITH_CELLS};
use super::paper;
use super::trainer::Trainer;
use crate::block::{Block, tree};
use crate::error::Result;
use crate::model::Model;
use crate::options::Method;
use crate::train::fit::als::Als;
use crate::train::source::Source;
use crate::train::table::EncodedTable;

/// An earlier model of the same columns, trained with the same options.
pub struct WarmStart<'a> {
    model: &'a Model<'a>,
    /// For each column, the new code of each old code, followed by the number of new codes.
    codes: Vec<Vec<u16>>,
}

impl<'a> WarmStart<'a> {
    /// `None` if the table has grown or shrunk too much for the old design to suit it.
    pub fn new(model: &'a Model<'a>, table: &EncodedTable, source: &impl Source) -> Option<Self> {
        let is_similar = (model.rows / 2..=model.rows.saturating_mul(2)).contains(&table.rows);
        let width = table.dictionaries.len();
        if !is_similar || model.columns.len() - model.side_columns != width {
            return None;
        }
        let codes = |column: usize| {
            let new = &table.dictionaries[column];
            let mut codes =
                new.translate_codes(&model.columns[column], |a, b| source.compare(column, a, b));
            codes.push(new.codes() as u16);
            codes
        };
        let codes = (0..width).map(codes).collect();
        Some(Self { model, codes })
    }

    /// Whether a warm fit's workload error is close enough to the old model's.
    pub(super) fn accepts(&self, error: f64) -> bool {
        error <= 1.3 * self.model.workload_error + 0.005
    }

    /// The old blocks, fitted to the new rows. `None` if they no longer fit in `bytes`.
    pub(super) fn refit(
        &self,
        trainer: &Trainer,
        mut bytes: usize,
    ) -> Result<Option<Vec<Block<'static>>>> {
        let mut old: Vec<&Block> = self.model.blocks.iter().collect();
        old.sort_by_key(|block| block.size_bytes());
        // Bytes are shared in proportion to the old sizes. An exact block counts double, because it
        // must grow to stay exact.
        let claim = |block: &Block| block.size_bytes() * if block.exact { 2 } else { 1 };
        let mut claims: usize = old.iter().map(|block| claim(block)).sum();
        let mut blocks = Vec::new();
        for (done, old_block) in old.iter().enumerate() {
            trainer.monitor.fitted(done, old.len());
            let share = (bytes as u128 * claim(old_block) as u128 / claims as u128) as usize;
            let Some(block) = self.refit_block(trainer, old_block, share)? else {
                return Ok(None);
            };
            claims -= claim(old_block);
            bytes -= block.size_bytes();
            blocks.push(block);
        }
        Ok(Some(blocks))
    }

    fn refit_block(
        &self,
        trainer: &Trainer,
        old: &Block,
        bytes: usize,
    ) -> Result<Option<Block<'static>>> {
        let options = trainer.options;
        let keep_cells = trainer.may_keep_cells(&old.columns) && (old.kept.is_some() || old.exact);
        let mut splitter = trainer.splitter(&old.columns, !keep_cells)?;
        // Only components with over twice the mean number of cells are searched for new splits:
        // that is where new rows have gathered.
        let crowded = 2 * splitter.cells.len() / old.rank();
        let was_rank_one = old.fit_error == 0.0;
        let recode = |slot: usize, code: u16| self.codes[old.columns[slot]][usize::from(code)];
        let may_split = |cells| was_rank_one || cells > crowded;
        // If the replayed splits no longer fit in `bytes`, drop the last ones, which gained least.
        let mut splits = old.rank() - 1;
        let origins = loop {
            let origins =
                splitter.replay(tree::splits(&old.tree).take(splits), recode, may_split)?;
            match (splitter.bytes() <= bytes, splits) {
                (true, _) => break origins,
                (false, 0) => return Ok(None),
                (false, _) => splits = splits * bytes / splitter.bytes() * 19 / 20,
            }
        };
        if options.method == Method::Als && !was_rank_one {
            let mut old_positions = vec![0; old.rank()];
            (tree::order(&old.tree).into_iter().enumerate())
                .for_each(|(position, c)| old_positions[c] = position);
            let origins = tree::order(&splitter.tree)
                .into_iter()
                .map(|c| old_positions[origins[c]]);
            let origins: Vec<usize> = origins.collect();
            let resume = |als: &mut Als| self.resume(als, trainer.table, old, &origins);
            return trainer.fit_als(&splitter, bytes, resume).map(Some);
        }
        let limit = options.rank.unwrap_or(match options.is_paper_design() {
            true => paper::DEFAULT_RANK,
            false if old.kept.is_some() => MAX_RANK_WITH_CELLS,
            false => MAX_CHOSEN_RANK,
        });
        let growth = trainer.table.rows as f64 / self.model.rows as f64;
        let rank = match was_rank_one {
            true => limit,
            false => limit.min((old.rank() as f64 * growth.max(1.0)) as usize),
        };
        splitter.grow(rank, bytes)?;
        trainer.assemble(&splitter, bytes, keep_cells).map(Some)
    }

    /// Carries the old factors over to the new bins and components.
    fn resume(&self, als: &mut Als, table: &EncodedTable, old: &Block, origins: &[usize]) {
        for (slot, &column) in old.columns.iter().enumerate() {
            let (before, now) = (&self.model.columns[column], &table.dictionaries[column]);
            let shares = (0..before.bins()).flat_map(|bin| {
                let mut row = vec![0; old.totals.len()];
                old.factors[slot].sum_rows(bin..bin + 1, &old.totals, &mut row);
                let codes = before.codes_in_bin(bin);
                let code = self.codes[column][(codes.start + codes.end - 1) / 2];
                let bin = now.bin_of(usize::from(code).min(now.codes() - 1));
                let share =
                    move |origin: usize| f64::from(row[origin]) / f64::from(old.totals[origin]);
                (origins.iter().enumerate()).map(move |(new, &origin)| (bin, new, share(origin)))
            });
            als.resume(slot, shares);
        }
    }
}
