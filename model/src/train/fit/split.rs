//! The `split` solver. It starts with one component that holds every cell, and keeps splitting
//! those with the most to gain. A component's factors are its cells' marginals.

use std::ops::Range;

use rayon::prelude::*;

use super::axis::Axis;
use super::decomposition::{Decomposition, Entry, least_bytes};
use super::histogram::Histogram;
use super::search::{Split, best_split};
use crate::block::tree::Rule;
use crate::block::{self};
use crate::columns::Dictionary;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::tensor::{Cells, count};

/// A round splits `1 / ROUND_DIVISOR` of the components at once. That gives threads work to share,
/// and the result does not depend on their number.
const ROUND_DIVISOR: usize = 8;

pub(crate) struct Component {
    pub cells: Range<usize>,
    pub rows: u64,
    pub is_rank_one: bool,
    /// The bytes that its cells would take as kept cells.
    pub cell_bytes: usize,
    /// Non-zeros in its factors.
    entries: usize,
    next: Option<Split>,
}

pub(crate) struct Splitter<'a> {
    pub cells: Cells,
    pub components: Vec<Component>,
    pub tree: Vec<u16>,
    pub context: Context<'a>,
}

/// What threads share while each works on its own cells.
pub(crate) struct Context<'a> {
    pub axes: Vec<Axis<'a>>,
    pub monitor: &'a dyn Monitor,
    stride: usize,
    /// The cells stand for whole bins, not for single codes.
    by_bin: bool,
}

impl<'a> Splitter<'a> {
    /// `cells` must not be empty. Call [`Splitter::start`] or [`Splitter::replay`] next.
    pub fn new(
        cells: Cells,
        by_bin: bool,
        dictionaries: &'a [Dictionary<'a>],
        key_classes: &[usize],
        monitor: &'a dyn Monitor,
    ) -> Self {
        Self {
            context: Context {
                axes: Axis::all(&cells, dictionaries, key_classes),
                monitor,
                stride: cells.stride,
                by_bin,
            },
            cells,
            components: Vec::new(),
            tree: Vec::new(),
        }
    }

    /// Starts from a single component.
    pub fn start(&mut self) -> Result<()> {
        self.replay(std::iter::empty(), |_, code| code, |_| true)
            .map(drop)
    }

    /// Starts from the splits of an earlier fit, whose codes `recode(slot, code)` brings up to
    /// date. Only components whose cell count passes `may_split` can be split further.
    /// Returns each component's number in the earlier fit.
    pub fn replay<'t>(
        &mut self,
        earlier: impl Iterator<Item = (usize, Rule<'t>)>,
        recode: impl Fn(usize, u16) -> u16,
        may_split: impl Fn(usize) -> bool + Sync,
    ) -> Result<Vec<usize>> {
        self.tree.clear();
        let mut ranges = Vec::from_iter(std::iter::once(0..self.cells.len()));
        let mut origins = vec![0];
        let mut successors = vec![Some(0)];
        for (old, Rule { slot, flips }) in earlier {
            successors.push(None);
            let old_right = successors.len() - 1;
            let Some(new) = successors[old] else { continue };
            let flips: Vec<u16> = flips.iter().map(|&flip| recode(slot, flip)).collect();
            let rule = Rule {
                slot,
                flips: &flips,
            };
            let Range { start, end } = ranges[new];
            let words =
                &mut self.cells.words[start * self.context.stride..end * self.context.stride];
            let middle = start + self.context.partition(words, rule)?;
            if middle == start {
                successors.swap(old, old_right);
                origins[new] = old_right;
            } else if middle < end {
                record_split(&mut self.tree, new, rule);
                successors[old_right] = Some(ranges.len());
                origins.push(old_right);
                ranges[new].end = middle;
                ranges.push(middle..end);
            }
        }
        let (context, words) = (&self.context, &self.cells.words);
        self.components = (ranges.into_par_iter())
            .map_init(
                || Histogram::new(&context.axes),
                |histogram, cells| {
                    let words = &words[cells.start * context.stride..cells.end * context.stride];
                    context.examine(words, cells.start, may_split(cells.len()), histogram)
                },
            )
            .collect::<Result<_>>()?;
        Ok(origins)
    }

    pub fn rank(&self) -> usize {
        self.components.len()
    }

    /// The components as a block stores them, with the halves of each split side by side.
    pub fn in_tree_order(&self) -> Vec<&Component> {
        let mut components = Vec::from_iter(&self.components);
        components.sort_by_key(|component| component.cells.start);
        components
    }

    pub fn is_exact(&self) -> bool {
        self.components.iter().all(|c| c.is_rank_one)
    }

    /// The block's size with no checkpoints and no cells.
    pub fn bytes(&self) -> usize {
        let entries = self.components.iter().map(|c| c.entries).sum();
        least_bytes(&self.context.axes, self.rank(), entries) + size_of_val(&*self.tree)
    }

    pub fn cell_bytes(&self) -> usize {
        let inexact = self.components.iter().filter(|c| !c.is_rank_one);
        inexact.map(|c| c.cell_bytes).sum()
    }

    /// Splits until the decomposition is exact, has `rank` components or would pass `bytes`.
    pub fn grow(&mut self, rank: usize, bytes: usize) -> Result<()> {
        while self.round(rank, bytes)? {}
        Ok(())
    }

    /// One round of [`Splitter::grow`]. Returns whether it split anything.
    pub fn round(&mut self, rank: usize, bytes: usize) -> Result<bool> {
        let chosen = self.choose(rank, bytes);
        let context = &self.context;
        let (mut rest, mut passed) = (&mut self.cells.words[..], 0);
        let mut jobs = Vec::new();
        for (index, split) in &chosen {
            let cells = self.components[*index].cells.clone();
            let (words, after) = rest[(cells.start - passed) * context.stride..]
                .split_at_mut(cells.len() * context.stride);
            (rest, passed) = (after, cells.end);
            jobs.push((words, cells.start, split.rule()));
        }
        let halves = jobs.into_par_iter().map(|(words, start, rule)| {
            let middle = context.partition(words, rule)?;
            let (left, right) = words.split_at(middle * context.stride);
            let examine = |words, start| {
                context.examine(words, start, true, &mut Histogram::new(&context.axes))
            };
            let halves = rayon::join(|| examine(left, start), || examine(right, start + middle));
            Ok((halves.0?, halves.1?))
        });
        for ((index, split), (left, right)) in
            chosen.iter().zip(halves.collect::<Result<Vec<_>>>()?)
        {
            record_split(&mut self.tree, *index, split.rule());
            self.components[*index] = left;
            self.components.push(right);
        }
        Ok(!chosen.is_empty())
    }

    /// Takes the next round's splits, in the order of their cells.
    fn choose(&mut self, rank: usize, bytes: usize) -> Vec<(usize, Split)> {
        let mut open: Vec<(usize, f32)> = (self.components.iter().enumerate())
            .filter_map(|(index, c)| Some((index, c.next.as_ref()?.gain)))
            .collect();
        open.sort_by(|a, b| b.1.total_cmp(&a.1));
        let wanted = (self.rank().div_ceil(ROUND_DIVISOR)).min(rank.saturating_sub(self.rank()));
        let mut room = bytes.saturating_sub(self.bytes());
        let mut chosen = Vec::new();
        for (index, _) in open.into_iter().take(wanted) {
            let Component { next, entries, .. } = &mut self.components[index];
            // At worst, both halves have every entry of the whole.
            let cost =
                |split: &Split| block::component_bytes(*entries) + 2 * (3 + split.flips.len());
            if let Some(split) = next.take_if(|split| cost(split) <= room) {
                room -= cost(&split);
                chosen.push((index, split));
            }
        }
        chosen.sort_by_key(|(index, _)| self.components[*index].cells.start);
        chosen
    }

    pub fn decomposition(&self) -> Result<Decomposition> {
        let (context, components) = (&self.context, self.in_tree_order());
        let factor = |axis: &Axis| {
            let mut histogram = Histogram::new(&context.axes);
            let mut entries = Vec::new();
            for (index, component) in components.iter().enumerate() {
                context.monitor.check()?;
                histogram.fill(self.cells.range(component.cells.clone()), |c| axis.bin(c));
                entries.extend(histogram.keys.iter().map(|&bin| Entry {
                    bin,
                    component: index as u16,
                    rows: histogram.rows[usize::from(bin)],
                }));
            }
            entries.shrink_to_fit();
            Ok(entries)
        };
        let misplaced = (components.par_iter().filter(|c| !c.is_rank_one))
            .map_init(
                || Histogram::new(&context.axes),
                |histogram, c| {
                    context.misplaced(self.cells.range(c.cells.clone()), c.rows, histogram)
                },
            )
            .collect::<Result<Vec<f64>>>()?;
        let weights: Vec<f64> = components.iter().map(|c| c.rows as f64).collect();
        Ok(Decomposition {
            error: misplaced.iter().fold(0.0, |a, b| a + b) / weights.iter().sum::<f64>(),
            totals: components.iter().map(|c| c.rows as u32).collect(),
            factors: context.axes.par_iter().map(factor).collect::<Result<_>>()?,
            weights,
        })
    }
}

/// Records that `component` was split; its right side became the next new component.
fn record_split(tree: &mut Vec<u16>, component: usize, rule: Rule) {
    tree.extend([component, rule.slot, rule.flips.len()].map(|n| n as u16));
    tree.extend_from_slice(rule.flips);
}

impl Split {
    fn rule(&self) -> Rule<'_> {
        Rule {
            slot: self.slot,
            flips: &self.flips,
        }
    }
}

impl Context<'_> {
    /// Moves the cells of the rule's left side to the front, and returns their number.
    fn partition(&self, words: &mut [u64], rule: Rule) -> Result<usize> {
        let (field, stride) = (self.axes[rule.slot].field, self.stride);
        let mut left = 0;
        for cell in 0..words.len() / stride {
            self.monitor.check_at(cell)?;
            if !rule.goes_right(field.code(&words[cell * stride..])) {
                (0..stride).for_each(|word| words.swap(left * stride + word, cell * stride + word));
                left += 1;
            }
        }
        Ok(left)
    }

    fn examine(
        &self,
        words: &[u64],
        start: usize,
        may_split: bool,
        histogram: &mut Histogram,
    ) -> Result<Component> {
        let cells = words.chunks_exact(self.stride);
        let (rows, heaviest) = (cells.clone().map(count))
            .fold((0, 0), |(sum, max), rows| (sum + rows, u64::max(max, rows)));
        let (mut entries, mut domain, mut varying) = (0, 1_usize, Vec::new());
        let mut bits = block::width(1, heaviest as usize);
        for (slot, axis) in self.axes.iter().enumerate() {
            self.monitor.check()?;
            histogram.fill(cells.clone(), |cell| axis.field.code(cell));
            let codes = &mut histogram.keys;
            codes.sort_unstable();
            let bin = |code: &u16| axis.bin_of[usize::from(*code)];
            let bins = codes.chunk_by(|a, b| bin(a) == bin(b)).count();
            entries += bins + block::spilled_entries(rows);
            domain = domain.saturating_mul(codes.len());
            bits += block::width(codes[0].into(), codes[codes.len() - 1].into());
            if bins > 1 {
                varying.push(slot);
            }
        }
        let is_rank_one = domain == cells.len()
            && self.misplaced(cells.clone(), rows, histogram)? < 1e-11 * rows as f64;
        Ok(Component {
            cells: start..start + cells.len(),
            rows,
            is_rank_one,
            cell_bytes: bits * cells.len().div_ceil(8),
            entries,
            next: (may_split && !is_rank_one && varying.len() > 1)
                .then(|| best_split(words, self.stride, &self.axes, &varying, histogram)),
        })
    }

    /// The number of rows that a rank-one fit, the product of the cells' marginals, puts in the
    /// wrong cell.
    fn misplaced(
        &self,
        cells: std::slice::ChunksExact<u64>,
        rows: u64,
        histogram: &mut Histogram,
    ) -> Result<f64> {
        let mut predicted = vec![rows as f64; cells.len()];
        let per_row = 1.0 / rows as f64;
        for axis in &self.axes {
            self.monitor.check()?;
            histogram.fill(cells.clone(), |cell| axis.bin(cell));
            let dictionary = axis.dictionary;
            for (predicted, cell) in predicted.iter_mut().zip(cells.clone()) {
                let (code, bin) = (axis.field.code(cell), axis.bin(cell));
                *predicted *= f64::from(histogram.rows[bin]) * per_row;
                if dictionary.is_binned() && !self.by_bin {
                    *predicted *= dictionary.rows_in(code..code + 1) as f64
                        / dictionary.rows_in(dictionary.codes_in_bin(bin)) as f64;
                }
            }
        }
        let missing = |(cell, predicted): (&[u64], f64)| (count(cell) as f64 - predicted).max(0.0);
        Ok(cells.zip(predicted).map(missing).sum())
    }
}
