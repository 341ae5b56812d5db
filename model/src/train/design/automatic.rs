//! The design chosen from the data: wide blocks that can answer any combination of filters, and
//! narrow exact ones where they lower the workload's error.

use super::correlation::Correlations;
use super::fitting::{EXACT_CELLS, MAX_CHOSEN_RANK, NEGLIGIBLE_ERROR};
use super::trainer::Trainer;
use super::workload::Workload;
use super::{keys, merging};
use crate::block::Block;
use crate::error::Result;

/// The most columns in a wide block, before links to its neighbours.
const MAX_WIDTH: usize = 64;
/// At most `1 / NARROW_DIVISOR` of the bytes is reserved for narrow blocks.
const NARROW_DIVISOR: usize = 8;
/// About what an exact block takes for each column of each cell.
const EXACT_BYTES_PER_CODE: usize = 4;
/// The error, summed over the drawn queries, that a narrow block must remove.
const MIN_GAIN: f64 = 0.05;

/// Sorts exact blocks first and then narrow ones, because block selection breaks ties by order.
pub(super) fn prefer_precise(blocks: &mut [Block]) {
    blocks.sort_by_key(|block| match block.exact {
        true => 0,
        false => block.columns.len(),
    });
}

pub(super) fn fit(
    trainer: &Trainer,
    workload: &Workload,
    bytes: usize,
) -> Result<Vec<Block<'static>>> {
    let correlations = Correlations::measure(trainer)?;
    let mut attributes = trainer.options.attributes(trainer.table.dictionaries.len());
    attributes.retain(|a| a.len() > 1 || !is_independent_key(trainer, &correlations, a[0]));
    let clusters: Vec<_> = (correlations
        .into_clusters(&attributes, MAX_WIDTH)
        .into_iter())
    .map(|cluster| trainer.options.with_pinned(cluster))
    .collect();
    let narrow = merging::exact_candidates(trainer, &attributes)?;
    let predicted: usize = narrow
        .iter()
        .map(|(c, cells)| predicted_bytes(c, *cells))
        .sum();
    let wide_bytes = bytes - predicted.min(bytes / NARROW_DIVISOR);

    let everything = trainer.options.with_pinned(attributes.concat());
    let largest = clusters.iter().map(Vec::len).max().unwrap_or(0);
    // Pairs can miss a dependence among three columns, so one block of all is tried as well.
    let mut designs = Vec::new();
    if everything.len() > MAX_WIDTH
        || (3 * largest <= 2 * everything.len()
            && trainer.count_cells(&everything, EXACT_CELLS)?.is_none())
    {
        designs.push(clusters);
    }
    if everything.len() <= MAX_WIDTH {
        designs.push(vec![everything]);
    }

    let mut best: Option<(Vec<Block>, f64)> = None;
    for design in designs {
        let mut blocks = fit_wide(trainer, design, workload, wide_bytes)?;
        add_narrow(trainer, &mut blocks, narrow.clone(), workload, bytes)?;
        let error = workload.mean_error(&blocks, trainer.monitor)?;
        if best.as_ref().is_none_or(|(_, least)| error < *least) {
            best = Some((blocks, error));
        }
        if error < NEGLIGIBLE_ERROR {
            break;
        }
    }
    Ok(best.map_or_else(Vec::new, |(blocks, _)| blocks))
}

/// Whether `column` is nearly unique and correlated with no other. In a block it would make every
/// row a cell and improve no estimate.
fn is_independent_key(trainer: &Trainer, correlations: &Correlations, column: usize) -> bool {
    keys::is_key(&trainer.table.dictionaries[column]) && correlations.is_independent(column)
}

fn predicted_bytes(columns: &[usize], cells: usize) -> usize {
    4096 + EXACT_BYTES_PER_CODE * columns.len() * cells
}

/// Plans a block of `columns`, then one without the incomplete columns, one without the key classes
/// and one without the binned columns, where that saves many cells or much sampling. Each plan is its cell count, its weight
/// in sharing the bytes, and its columns.
fn nested_blocks(
    trainer: &Trainer,
    columns: Vec<usize>,
) -> Result<Vec<(usize, usize, Vec<usize>)>> {
    let Trainer { table, options, .. } = trainer;
    let cells = |columns: &[usize]| {
        trainer
            .count_cells(columns, usize::MAX)
            .map(|cells| cells.unwrap_or(0))
    };
    let mut plans = vec![(cells(&columns)?, 1, columns)];
    let is_complete = |column: &usize| table.dictionaries[*column].is_complete();
    let is_asked_for = |column: &usize| !options.key_classes.contains(column);
    let is_unbinned = |column: &usize| trainer.is_unbinned(&[*column]);
    for (is_kept, saving, claim) in [
        (&is_complete as &dyn Fn(&usize) -> bool, 2, 4),
        (&is_asked_for, 4, 2),
        (&is_unbinned, 4, 1),
    ] {
        let (wider_cells, _, wider) = &plans[plans.len() - 1];
        let narrower: Vec<usize> = wider.iter().copied().filter(is_kept).collect();
        let mut groups = options.merged.iter().chain([&options.pinned]);
        let keeps_groups = groups.all(|group| {
            group
                .iter()
                .all(|c| narrower.contains(c) == wider.contains(c))
        });
        if !keeps_groups || !(2..wider.len()).contains(&narrower.len()) {
            continue;
        }
        let is_less_sampled =
            table.cells_for(&narrower).unseen_share < table.cells_for(wider).unseen_share / 2.0;
        let limit = if is_less_sampled {
            usize::MAX
        } else {
            wider_cells / saving
        };
        if let Some(fewer) = trainer.count_cells(&narrower, limit)?
            && *wider_cells > EXACT_CELLS
        {
            plans.push((fewer.min(wider_cells - 1), claim, narrower));
        }
    }
    Ok(plans)
}

fn fit_wide(
    trainer: &Trainer,
    design: Vec<Vec<usize>>,
    all_queries: &Workload,
    mut bytes: usize,
) -> Result<Vec<Block<'static>>> {
    let table = trainer.table;
    let mut plans = Vec::new();
    for columns in design.into_iter().filter(|columns| columns.len() > 1) {
        plans.extend(nested_blocks(trainer, columns)?);
    }
    plans.sort();

    let mut claims: usize = plans.iter().map(|(_, claim, _)| claim).sum();
    let mut blocks = Vec::new();
    for (done, (_, claim, columns)) in plans.iter().enumerate() {
        trainer.monitor.fitted(done, plans.len());
        let share = bytes / claims * claim;
        let block = if !trainer.may_keep_cells(columns) {
            trainer.fit_plain(columns, MAX_CHOSEN_RANK, share, plans.len())?
        } else if columns.len() == table.dictionaries.len() {
            trainer.fit_measured(columns, all_queries, share)?
        } else {
            let queries = Workload::draw(trainer, columns)?;
            trainer.fit_measured(columns, &queries, share)?
        };
        claims -= claim;
        bytes -= block.as_ref().map_or(0, Block::size_bytes);
        blocks.extend(block);
    }
    prefer_precise(&mut blocks);
    Ok(blocks)
}

/// Adds the candidates that remove the most error. An exact block removes all of it from the
/// queries that it covers, so the gain is known before anything is fitted.
fn add_narrow(
    trainer: &Trainer,
    blocks: &mut Vec<Block<'static>>,
    mut candidates: Vec<(Vec<usize>, usize)>,
    workload: &Workload,
    bytes: usize,
) -> Result<()> {
    let mut errors = workload.errors(blocks, trainer.monitor)?;
    let mut room = bytes - blocks.iter().map(Block::size_bytes).sum::<usize>();
    loop {
        candidates.retain(|(columns, cells)| predicted_bytes(columns, *cells) / 2 <= room);
        let gain = |columns: &[usize]| workload.within(columns).map(|q| errors[q]).sum::<f64>();
        let gains = candidates.iter().map(|(columns, _)| gain(columns));
        let Some((best, MIN_GAIN..)) = gains.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)) else {
            break;
        };
        let (columns, _) = candidates.swap_remove(best);
        let mut splitter = trainer.splitter(&columns, true)?;
        splitter.start()?;
        splitter.grow(trainer.options.rank.unwrap_or(MAX_CHOSEN_RANK), room)?;
        if splitter.is_exact() && splitter.bytes() <= room {
            let block = trainer.assemble(&splitter, room, false)?;
            room -= block.size_bytes();
            blocks.push(block);
            workload.within(&columns).for_each(|q| errors[q] = 0.0);
        }
    }
    prefer_precise(blocks);
    Ok(())
}
