//! Query estimation: choose blocks, reconstruct each one's share, and fuse the results.

mod distinct;
mod fusion;
mod listed;
mod live;
mod marginal;
mod matching;
mod precision;
mod query;
mod reconstruction;
mod refinement;
mod region;
mod selection;
mod spread;
mod tile;
mod weights;

use distinct::Groups;
pub(crate) use fusion::Fusion;
pub use fusion::Step;
pub use precision::Precision;
pub use region::{MAX_BOXES, Region};
use spread::Spread;
pub use weights::Weights;

use crate::model::Model;

/// Working memory for estimates. Once it has grown to fit, an estimate allocates nothing.
#[derive(Default)]
pub struct Estimator {
    fusion: Fusion,
    spread: Spread,
    groups: Groups,
    /// The spread that [`Estimator::weighted_selectivity`] sums.
    shares: Vec<f64>,
    by_code: Vec<f64>,
}

impl Estimator {
    /// Uses the widest vector instructions that the processor has.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses the given instructions, to compare them with others.
    pub fn with_instructions(instructions: pulp::Arch) -> Self {
        Self {
            fusion: Fusion::with_instructions(instructions),
            ..Self::default()
        }
    }

    /// The share of the table's rows that lie in `region`.
    pub fn selectivity(&mut self, model: &Model, region: &Region) -> f64 {
        self.explain(model, region, |_| {})
    }

    /// Like [`Estimator::selectivity`], reporting each step on the way.
    pub fn explain(&mut self, model: &Model, region: &Region, mut trace: impl FnMut(Step)) -> f64 {
        let (mut sum, terms) = (0.0, region.boxes().len());
        for (term, conjunction) in region.boxes().enumerate() {
            sum += self
                .fusion
                .estimate(model, conjunction, (term, terms), &mut trace);
        }
        sum.min(1.0)
    }

    /// Fills `shares` with a number for each bin of `column`: the summed weight of the region's
    /// rows in that bin, over the model's rows.
    ///
    /// With no weights the shares sum to [`Estimator::selectivity`], up to rounding, so a caller
    /// that needs both need only ask for this. In a model with no rows they are all zero.
    ///
    /// # Panics
    ///
    /// If some of `weights` do not number their column's bins.
    pub fn spread(
        &mut self,
        model: &Model,
        region: &Region,
        weights: &[Weights],
        column: usize,
        shares: &mut Vec<f64>,
    ) -> Precision {
        shares.clear();
        shares.resize(model.columns[column].bins(), 0.0);
        self.spread.set_weights(model, weights);
        let (mut sum, mut weakest, terms) = (0.0, Precision::Counted, region.boxes().len());
        for conjunction in region.boxes() {
            let is_of_others = || conjunction.iter().any(|(own, _)| *own != column);
            if model.is_listed() && (!weights.is_empty() || is_of_others()) {
                let precision = listed::add_spread(
                    &mut self.fusion,
                    model,
                    conjunction,
                    (weights, column),
                    &mut self.by_code,
                    shares,
                );
                weakest = weakest.max(precision);
                continue;
            }
            let (selectivity, precision) = (self.spread).add(
                &mut self.fusion,
                model,
                (conjunction, terms),
                column,
                shares,
            );
            sum += selectivity;
            weakest = weakest.max(precision);
        }
        // The conjunctions' estimates can add up to more than the table, where `explain` stops.
        if sum > 1.0 {
            shares.iter_mut().for_each(|share| *share /= sum);
        }
        weakest
    }

    /// The rows of the model's sample that lie in `region`.
    pub fn sampled_rows(&mut self, model: &Model, region: &Region) -> &[u16] {
        let Fusion {
            query, matching, ..
        } = &mut self.fusion;
        matching.find(model, region, query, model.sample.len())
    }

    /// The distinct combinations of `columns` among the table's rows in `region`, NULL counting as
    /// a value. With `survival`, a row counts only with its bin's weight, which is at most 1.
    pub fn distinct(
        &mut self,
        model: &Model,
        region: &Region,
        survival: Option<Weights>,
        columns: &[usize],
    ) -> f64 {
        let weights = survival.as_slice();
        let share = self.weighted_selectivity(model, region, weights);
        let question = distinct::Question::new(model, region, survival, columns, share);
        if let Some(known) = question.known() {
            return known;
        }
        let Fusion {
            query, matching, ..
        } = &mut self.fusion;
        let sampled = self.groups.sample(
            &question,
            matching.find(model, region, query, question.rows_to_scan()),
        );
        question.answer(sampled, |column| {
            let mut shares = std::mem::take(&mut self.shares);
            let precision = self.spread(model, region, weights, column, &mut shares);
            self.shares = shares;
            question.distinct_in_spread(column, &self.shares, precision)
        })
    }

    /// The summed weight of the region's rows, over the model's rows.
    ///
    /// It is the sum of the spread over the first weighted column. A spread over another column may
    /// take other blocks or count other cells, and then agrees only within the model's error.
    pub fn weighted_selectivity(
        &mut self,
        model: &Model,
        region: &Region,
        weights: &[Weights],
    ) -> f64 {
        let Some(first) = weights.first() else {
            return self.selectivity(model, region);
        };
        let mut shares = std::mem::take(&mut self.shares);
        self.spread(model, region, weights, first.column, &mut shares);
        self.shares = shares;
        self.shares.iter().sum()
    }
}
