//! How a conjunction's rows are spread over one column's bins.
//!
//! The estimate gives the number of rows, and the blocks that hold the column give only the shape,
//! so a spread always sums to the estimate. Blocks are fused as in an estimate, but bin by bin:
//! each multiplies in its new columns, given those that it shares with earlier blocks.

use super::fusion::Fusion;
use super::marginal::{Answer, Marginal, Question};
use super::precision::Precision;
use super::weights::{BinWeights, Weights};
use crate::columns::ValueSet;
use crate::model::Model;

/// Counted rows that are this close to the estimate agree with it, given its `f32` arithmetic.
const ROUNDING: f64 = 1e-6;

/// A column that is restricted, weighted or both.
#[derive(Clone, Copy)]
struct Condition {
    column: usize,
    weighted: Option<usize>,
    /// The position in [`Spread::chain`] of the first block that holds it.
    link: Option<usize>,
}

/// Working memory for spreading one conjunction.
#[derive(Default)]
pub(super) struct Spread {
    weights: BinWeights,
    /// For each weighted column, whether its weights are yet to be applied.
    pending: Vec<bool>,
    /// The column whose shape is being found, the conditions on the others, and the blocks to use.
    column: usize,
    conditions: Vec<Condition>,
    chain: Vec<usize>,
    /// The block in which the reconstruction holds the product of all the filters, if any.
    multiplied: Option<usize>,
    marginal: Marginal,
    filters: Vec<usize>,
    weighted: Vec<usize>,
    shape: Vec<f64>,
    other_shape: Vec<f64>,
    ratio: Vec<f64>,
}

impl Spread {
    pub fn set_weights(&mut self, model: &Model, weights: &[Weights]) {
        self.weights.prepare(&model.columns, weights);
    }

    /// Adds to `shares` the spread of `conjunction`, which is one of a region's `terms`. Returns its
    /// selectivity too.
    pub fn add(
        &mut self,
        fusion: &mut Fusion,
        model: &Model,
        (conjunction, terms): (&[(usize, ValueSet)], usize),
        column: usize,
        shares: &mut [f64],
    ) -> (f64, Precision) {
        let (mut steps, mut last_block) = (0, None);
        let selectivity = fusion.estimate(model, conjunction, (0, terms), &mut |step| {
            (steps, last_block) = (steps + 1, step.block);
        });
        if selectivity == 0.0 || model.rows == 0 {
            return (selectivity, Precision::Counted);
        }
        self.multiplied = last_block.filter(|_| steps == 1);
        self.pending.clear();
        self.pending.resize(self.weights.len(), true);

        let mut shape = std::mem::take(&mut self.shape);
        let precision = self.weighted_shape(fusion, model, column, selectivity, &mut shape);
        // A weighted column that shares no block with `column` scales all bins by its mean weight.
        let mut scale = selectivity;
        while let Some(weighted) = self.pending.iter().position(|&pending| pending) {
            let mut other = std::mem::take(&mut self.other_shape);
            let column = self.weights.column(weighted);
            self.weighted_shape(fusion, model, column, selectivity, &mut other);
            scale *= other.iter().sum::<f64>();
            self.other_shape = other;
        }
        (shares.iter_mut().zip(&shape)).for_each(|(share, part)| *share += scale * part);
        self.shape = shape;
        (selectivity, precision)
    }

    /// Fills `shape` with each bin's part of the conjunction's rows, times their mean weight. It
    /// applies the pending weights of `column` and of the columns that share a block with it.
    fn weighted_shape(
        &mut self,
        fusion: &mut Fusion,
        model: &Model,
        column: usize,
        selectivity: f64,
        shape: &mut Vec<f64>,
    ) -> Precision {
        self.choose_blocks(fusion, model, column);
        let precision = match self.fuse_chain(fusion, model, selectivity, shape) {
            None => {
                self.conditions.iter_mut().for_each(|c| c.link = None);
                own_shape(fusion, model, column, shape);
                Precision::Counted
            }
            Some(precision) => precision,
        };
        let linked = self.conditions.iter().filter(|c| c.link.is_some());
        (linked.filter_map(|c| c.weighted)).for_each(|weighted| self.pending[weighted] = false);
        if let Some(own) = self.weights.position(column) {
            self.pending[own] = false;
            (shape.iter_mut().zip(self.weights.of_bin(own))).for_each(|(part, w)| *part *= w);
        }
        match self.conditions.iter().all(|c| c.link.is_some()) {
            true => precision,
            false => Precision::Independent,
        }
    }

    /// Lists the conditions, and covers them greedily with blocks that hold `column`. The earliest
    /// block wins among equals, because it is the most precise.
    fn choose_blocks(&mut self, fusion: &Fusion, model: &Model, column: usize) {
        let (query, weights) = (&fusion.query, &self.weights);
        let restricted = query.filters.iter().map(|filter| filter.column);
        let only_weighted = (0..weights.len())
            .filter(|&weighted| self.pending[weighted])
            .map(|weighted| weights.column(weighted))
            .filter(|&other| query.filter_on(other).is_none());
        let others = restricted.chain(only_weighted).filter(|&c| c != column);
        self.column = column;
        self.conditions.clear();
        self.conditions.extend(others.map(|column| Condition {
            column,
            weighted: weights.position(column).filter(|&w| self.pending[w]),
            link: None,
        }));

        self.chain.clear();
        while self.conditions.iter().any(|c| c.link.is_none()) {
            let adds = |block: usize, condition: &Condition| {
                condition.link.is_none() && model.blocks[block].slot(condition.column).is_some()
            };
            let best = (0..model.blocks.len())
                .filter(|&block| model.blocks[block].slot(column).is_some())
                .map(|block| {
                    (
                        self.conditions.iter().filter(|c| adds(block, c)).count(),
                        block,
                    )
                })
                .max_by_key(|&(added, block)| (added, std::cmp::Reverse(block)));
            let Some((1.., block)) = best else { break };
            for condition in self.conditions.iter_mut().filter(|c| adds(block, c)) {
                condition.link = Some(self.chain.len());
            }
            self.chain.push(block);
        }
    }

    /// The shape according to the chosen blocks. `None` if there are none, or they have no rows.
    fn fuse_chain(
        &mut self,
        fusion: &mut Fusion,
        model: &Model,
        selectivity: f64,
        shape: &mut Vec<f64>,
    ) -> Option<Precision> {
        let first = &model.blocks[*self.chain.first()?];
        if self.chain.len() == 1 {
            let Answer { mass, is_counted } = self.ask(fusion, model, 0, 1, true, shape);
            // An estimate that sampled its cells, or took another block, may differ from the count.
            let agrees = (mass / first.mass - selectivity).abs() <= ROUNDING * selectivity;
            return divide(shape, mass).then_some(match is_counted && agrees {
                true => Precision::Counted,
                false => Precision::Fitted,
            });
        }
        // Blocks that disagree give a total unlike any of theirs, so it is found without weights.
        self.multiply_chain(fusion, model, false, shape);
        let mass = shape.iter().sum();
        if self.conditions.iter().any(|c| c.weighted.is_some()) {
            self.multiply_chain(fusion, model, true, shape);
        }
        divide(shape, mass).then_some(Precision::Fitted)
    }

    fn multiply_chain(
        &mut self,
        fusion: &mut Fusion,
        model: &Model,
        weigh: bool,
        shape: &mut Vec<f64>,
    ) {
        self.ask(fusion, model, 0, 1, weigh, shape);
        let mut ratio = std::mem::take(&mut self.ratio);
        for link in 1..self.chain.len() {
            self.ask(fusion, model, link, link, weigh, &mut ratio);
            for (part, &given) in shape.iter_mut().zip(&ratio) {
                *part = if given > 0.0 { *part / given } else { 0.0 };
            }
            self.ask(fusion, model, link, link + 1, weigh, &mut ratio);
            (shape.iter_mut().zip(&ratio)).for_each(|(part, joint)| *part *= joint);
        }
        self.ratio = ratio;
    }

    /// Asks the block at `link` about its conditions that the first `links` blocks cover.
    fn ask(
        &mut self,
        fusion: &mut Fusion,
        model: &Model,
        link: usize,
        links: usize,
        weigh: bool,
        shape: &mut Vec<f64>,
    ) -> Answer {
        let (query, block) = (&fusion.query, &model.blocks[self.chain[link]]);
        let held = (self.conditions.iter()).filter(|c| {
            c.link.is_some_and(|first| first < links) && block.slot(c.column).is_some()
        });
        let columns = held.clone().map(|c| c.column).chain([self.column]);
        self.filters.clear();
        (self.filters).extend(columns.filter_map(|column| query.filter_on(column)));
        self.filters.sort_unstable();
        self.weighted.clear();
        (self.weighted).extend(held.filter_map(|c| c.weighted).filter(|_| weigh));
        let question = Question {
            dictionaries: &model.columns,
            block,
            query,
            column: self.column,
            is_for_join: model.key_counts(self.column).is_some(),
            filters: &self.filters,
            weights: &self.weights,
            weighted: &self.weighted,
            is_multiplied: self.multiplied.take() == Some(self.chain[link])
                && self.filters.len() == query.filters.len(),
        };
        (self.marginal).answer(&mut fusion.reconstruction, &question, shape)
    }
}

/// Each bin's part of the rows that pass the filter on `column` itself.
fn own_shape(fusion: &Fusion, model: &Model, column: usize, shape: &mut Vec<f64>) {
    let (query, dictionary) = (&fusion.query, &model.columns[column]);
    let rows = |bin: usize| dictionary.rows_in_bin(bin) as f64;
    shape.clear();
    match query.filter_on(column) {
        None => shape.extend((0..dictionary.bins()).map(rows)),
        Some(filter) => {
            shape.resize(dictionary.bins(), 0.0);
            for segment in &query.bins[query.filters[filter].bins.clone()] {
                (segment.range()).for_each(|bin| shape[bin] += segment.share * rows(bin));
            }
        }
    }
    let total = shape.iter().sum();
    divide(shape, total);
}

/// Returns false, and does nothing, if `total` is zero.
fn divide(shape: &mut [f64], total: f64) -> bool {
    if total > 0.0 {
        let scale = 1.0 / total;
        shape.iter_mut().for_each(|part| *part *= scale);
    }
    total > 0.0
}
