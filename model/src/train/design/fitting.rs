//! From a block's columns and its share of the bytes to the fitted block.

use super::trainer::Trainer;
use super::workload::Workload;
use crate::block::{Block, MAX_KEPT_COLUMNS, TILE};
use crate::error::Result;
use crate::options::Method;
use crate::tensor::Cells;
use crate::train::fit::als::{self, Als};
use crate::train::fit::split::Splitter;
use crate::train::pack::{self, kept_cells};

/// The highest rank chosen automatically. Estimation time grows with the rank, and accuracy gains
/// little beyond this.
pub(super) const MAX_CHOSEN_RANK: usize = 4096;
/// The highest rank of a block that keeps cells. It is lower because counting the cells supplies
/// the precision.
pub(super) const MAX_RANK_WITH_CELLS: usize = 2048;
/// The most cells for which an exact fit is tried. More would usually need too high a rank.
pub(super) const EXACT_CELLS: usize = 8192;
/// The rank at which a large block is tried first, in case its structure is simple.
const SIMPLE_RANK: usize = 256;
/// The mean number of cells per component to aim for in a block that keeps cells.
const CELLS_PER_COMPONENT: usize = 480;
/// The same with key classes. A join reads the decomposition alone, and has no time to count cells.
const CELLS_PER_COMPONENT_WITH_KEYS: usize = 32;
/// A mean error that more bytes could not usefully lower.
pub(super) const NEGLIGIBLE_ERROR: f64 = 0.004;

impl Trainer<'_> {
    /// The number of non-empty cells over `columns`, or `None` if it exceeds `limit`.
    pub(super) fn count_cells(&self, columns: &[usize], limit: usize) -> Result<Option<usize>> {
        let cells = self.table.cells_for(columns);
        if cells.fields.len() == columns.len() {
            return Ok(Some(cells.len()).filter(|&cells| cells <= limit));
        }
        let projected = cells.project(cells.len(), columns, |_, code| code, limit, self.monitor)?;
        Ok(projected.as_ref().map(Cells::len))
    }

    /// Whether the options let a block keep cells beside its decomposition, which the paper's
    /// blocks do not.
    pub(super) fn may_keep_cells(&self, columns: &[usize]) -> bool {
        let options = self.options;
        !options.is_paper_design()
            && (options.rank, options.bins, options.method) == (None, None, Method::Split)
            && columns.len() <= MAX_KEPT_COLUMNS
    }

    pub(super) fn splitter(&self, columns: &[usize], by_bin: bool) -> Result<Splitter<'_>> {
        let dictionaries = &self.table.dictionaries;
        let source = self.table.cells_for(columns);
        let recodes = by_bin && columns.iter().any(|&c| dictionaries[c].is_binned());
        let cells = if source.fields.len() == columns.len() && !recodes {
            source.clone()
        } else {
            let recoded = |&column: &usize| -> Vec<u16> {
                let dictionary = &dictionaries[column];
                let first_in_bin = |code| dictionary.codes_in_bin(dictionary.bin_of(code)).start;
                let recode = |code| if by_bin { first_in_bin(code) } else { code } as u16;
                (0..dictionary.codes()).map(recode).collect()
            };
            let recoded: Vec<_> = columns.iter().map(recoded).collect();
            let recode = |slot: usize, code: usize| recoded[slot][code].into();
            let projected =
                source.project(source.len(), columns, recode, usize::MAX, self.monitor)?;
            projected.expect("there is no limit")
        };
        Ok(Splitter::new(
            cells,
            by_bin,
            dictionaries,
            &self.options.key_classes,
            self.monitor,
        ))
    }

    /// Fits a block without kept cells, as in the paper. `blocks` is the number of blocks that
    /// share the time for ALS. `None` if not even rank one fits in `bytes`.
    pub(super) fn fit_plain(
        &self,
        columns: &[usize],
        default_rank: usize,
        bytes: usize,
        blocks: usize,
    ) -> Result<Option<Block<'static>>> {
        let mut splitter = self.splitter(columns, true)?;
        splitter.start()?;
        if splitter.bytes() > bytes {
            return Ok(None);
        }
        if self.options.method == Method::Split {
            splitter.grow(self.options.rank.unwrap_or(default_rank), bytes)?;
            return self.assemble(&splitter, bytes, false).map(Some);
        }
        let quick = als::quick_rank(&splitter.cells, blocks);
        let affordable =
            als::affordable_rank(&splitter.context.axes, bytes, self.options.memory_bytes / 3);
        splitter.grow(self.options.rank.unwrap_or(quick).min(affordable), bytes)?;
        self.fit_als(&splitter, bytes, |_| {}).map(Some)
    }

    /// Runs ALS from the splitter's components, unless they are already exact or too many for ALS
    /// to afford.
    pub(super) fn fit_als(
        &self,
        splitter: &Splitter,
        bytes: usize,
        resume: impl FnOnce(&mut Als),
    ) -> Result<Block<'static>> {
        let axes = &splitter.context.axes;
        let affordable = als::affordable_rank(axes, bytes, self.options.memory_bytes / 3);
        if splitter.is_exact() || splitter.rank() > affordable {
            return self.assemble(splitter, bytes, false);
        }
        let mut als = Als::new(
            &splitter.cells,
            axes,
            &splitter.decomposition()?,
            self.monitor,
        );
        resume(&mut als);
        let mut block = pack::block(axes, als.solve()?, &splitter.tree, bytes);
        block.unseen_share = splitter.cells.unseen_share;
        Ok(block)
    }

    /// Fits the block at a few ranks, with and without kept cells. Returns the simplest fit whose
    /// error on `workload` is close to the best.
    pub(super) fn fit_measured(
        &self,
        columns: &[usize],
        workload: &Workload,
        bytes: usize,
    ) -> Result<Option<Block<'static>>> {
        let mut splitter = self.splitter(columns, false)?;
        splitter.start()?;
        if splitter.bytes() > bytes {
            return Ok(None);
        }
        let cells = splitter.cells.len();
        let measure = |splitter: &Splitter, keep_cells| -> Result<(Block<'static>, f64)> {
            let block = self.assemble(splitter, bytes, keep_cells)?;
            let error = workload.mean_error(std::slice::from_ref(&block), self.monitor)?;
            Ok((block, error))
        };

        // Stop splitting while the cells and checkpoints still fit (hence the 3/2). If the cells
        // cannot fit anyway, split up to an eighth of the bytes.
        let per = if columns.iter().any(|c| self.options.key_classes.contains(c)) {
            CELLS_PER_COMPONENT_WITH_KEYS
        } else {
            CELLS_PER_COMPONENT
        };
        let rank = (cells / per).clamp(TILE, MAX_RANK_WITH_CELLS);
        let has_room =
            |s: &Splitter| s.bytes() < bytes / 8 || s.bytes() * 3 / 2 + s.cell_bytes() < bytes;
        let mut candidates = Vec::new();
        if rank > SIMPLE_RANK {
            splitter.grow(SIMPLE_RANK, bytes / 3)?;
            let simple = measure(&splitter, false)?;
            if simple.1 < NEGLIGIBLE_ERROR {
                return Ok(Some(simple.0));
            }
            candidates.push(simple);
        }
        while has_room(&splitter) && splitter.round(rank, bytes / 2)? {}
        candidates.push(measure(&splitter, true)?);
        if cells <= EXACT_CELLS && self.is_unbinned(columns) {
            splitter.grow(MAX_CHOSEN_RANK, bytes)?;
            if splitter.is_exact() {
                return self.assemble(&splitter, bytes, false).map(Some);
            }
        }
        if splitter.bytes() + splitter.cell_bytes() > bytes {
            splitter.grow(MAX_RANK_WITH_CELLS, bytes / 2)?;
            candidates.push(measure(&splitter, true)?);
        }
        let least = candidates.iter().map(|c| c.1).fold(f64::MAX, f64::min);
        let chosen = candidates
            .into_iter()
            .find(|c| c.1 <= least * 1.05 + NEGLIGIBLE_ERROR / 2.0);
        Ok(chosen.map(|(block, _)| block))
    }

    pub(super) fn assemble(
        &self,
        splitter: &Splitter,
        bytes: usize,
        keep_cells: bool,
    ) -> Result<Block<'static>> {
        let wanted = match keep_cells && !splitter.is_exact() {
            true => splitter.cell_bytes() + kept_cells::overhead_bytes(splitter),
            false => 0,
        };
        // Kept cells take priority over dense checkpoints, but the factors keep half their least
        // size again for some checkpoints.
        let factor_bytes = bytes
            .saturating_sub(wanted)
            .max(splitter.bytes() * 3 / 2)
            .min(bytes);
        let decomposition = splitter.decomposition()?;
        let mut block = pack::block(
            &splitter.context.axes,
            decomposition,
            &splitter.tree,
            factor_bytes,
        );
        if wanted > 0 {
            block.kept = kept_cells::pack(splitter, bytes.saturating_sub(block.size_bytes()))?;
        }
        block.unseen_share = splitter.cells.unseen_share;
        block.exact =
            splitter.is_exact() && block.unseen_share == 0.0 && self.is_unbinned(&block.columns);
        Ok(block)
    }

    /// Whether each value of each column has a bin to itself.
    pub(super) fn is_unbinned(&self, columns: &[usize]) -> bool {
        let mut dictionaries = columns.iter().map(|&c| &self.table.dictionaries[c]);
        dictionaries.all(|dictionary| dictionary.is_complete() && !dictionary.is_binned())
    }
}
