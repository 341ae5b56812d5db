//! Merges attributes by their joint cell count, and covers them with blocks that can be exact.

use rayon::prelude::*;

use super::fitting::EXACT_CELLS;
use super::threads;
use super::trainer::Trainer;
use crate::covering;
use crate::error::Result;
use crate::tensor::Cells;

/// Attributes are merged while they have at most this many cells together.
const MERGED_CELLS: usize = 512;
/// The most merged attributes that the covering designs include.
const MAX_COVERED: usize = 10;
/// Cells are counted on a prefix of the shuffled tensor first, which rules most candidates out.
const PREVIEW_CELLS: usize = 1 << 15;

/// Column sets with few enough cells for an exact block, each with its cell count.
pub(super) fn exact_candidates(
    trainer: &Trainer,
    attributes: &[Vec<usize>],
) -> Result<Vec<(Vec<usize>, usize)>> {
    let is_unbinned =
        |columns: &[usize]| trainer.is_unbinned(&trainer.options.with_pinned(columns.to_vec()));
    let attributes: Vec<_> = attributes
        .iter()
        .filter(|a| is_unbinned(a))
        .cloned()
        .collect();
    let source = trainer
        .table
        .cells_for(&trainer.options.with_pinned(attributes.concat()));
    let preview_cells = |columns: &[usize], limit: usize| -> Result<Option<usize>> {
        let columns = trainer.options.with_pinned(columns.iter().copied());
        let cells = source.project(
            PREVIEW_CELLS,
            &columns,
            |_, code| code,
            limit,
            trainer.monitor,
        )?;
        Ok(cells.as_ref().map(Cells::len))
    };

    let merged = merge(trainer, attributes, preview_cells)?;
    let covered = &merged[..merged.len().min(MAX_COVERED)];
    let mut candidates = merged.clone();
    for (block_size, cover) in [(2, 2), (3, 2), (4, 3)] {
        if covered.len() >= block_size {
            let cancelled = || trainer.monitor.cancelled();
            let design = covering::construct(covered.len(), block_size, cover, &cancelled)?;
            let columns =
                |block: Vec<usize>| block.iter().flat_map(|&a| covered[a].clone()).collect();
            candidates.extend(design.into_iter().map(columns));
        }
    }
    let widest = candidates.iter().map(Vec::len).max().unwrap_or(0);
    // A code takes at most two bytes, and a cell's count and index entry under 32.
    let job_bytes = EXACT_CELLS * (2 * widest + 32);
    let job_len = threads::min_job_len(trainer.options, candidates.len(), job_bytes);
    let counted = candidates
        .into_par_iter()
        .with_min_len(job_len)
        .map(|columns: Vec<usize>| {
            let columns = trainer.options.with_pinned(columns);
            if columns.len() < 2 || preview_cells(&columns, EXACT_CELLS)?.is_none() {
                return Ok(None);
            }
            Ok((trainer.count_cells(&columns, EXACT_CELLS)?).map(|cells| (columns, cells)))
        });
    counted.filter_map(Result::transpose).collect()
}

/// Greedy merging, from the attribute with the fewest codes up.
fn merge(
    trainer: &Trainer,
    mut attributes: Vec<Vec<usize>>,
    preview_cells: impl Fn(&[usize], usize) -> Result<Option<usize>>,
) -> Result<Vec<Vec<usize>>> {
    let codes = |column: &usize| trainer.table.dictionaries[*column].codes();
    attributes.sort_by_key(|attribute| attribute.iter().map(codes).sum::<usize>());
    let mut merged: Vec<Vec<usize>> = Vec::new();
    for attribute in attributes {
        let mut fewest = None;
        for (index, group) in merged.iter().enumerate().rev().take(MAX_COVERED) {
            if let Some(cells) = preview_cells(&[group, &attribute[..]].concat(), MERGED_CELLS)? {
                fewest = fewest.into_iter().chain([(cells, index)]).min();
            }
        }
        match fewest {
            Some((_, index)) => merged[index].extend(attribute),
            None => merged.push(attribute),
        }
    }
    Ok(merged)
}
