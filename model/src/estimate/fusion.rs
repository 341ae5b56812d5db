//! Fusion of blocks: each block multiplies in the selectivity of its new columns, conditioned on
//! the columns that it shares with earlier blocks.

use super::matching::Matching;
use super::query::Query;
use super::reconstruction::Reconstruction;
use super::selection::Selection;
use crate::block::Block;
use crate::columns::{Dictionary, ValueSet};
use crate::model::Model;

/// One factor of an estimate.
#[derive(Debug, Clone, Copy)]
pub struct Step<'a> {
    /// Which of the region's conjunctions this belongs to. Their products are summed.
    pub term: usize,
    /// `None` if a column's own distribution answered.
    pub block: Option<usize>,
    /// The factor corrects the others by what the model's sample shows.
    pub by_sample: bool,
    pub columns: &'a [usize],
    pub given: &'a [usize],
    pub factor: f64,
}

/// Working memory for estimating one conjunction.
#[derive(Default)]
pub(crate) struct Fusion {
    pub(super) query: Query,
    selection: Selection,
    pub(super) matching: Matching,
    pub(super) reconstruction: Reconstruction,
    /// Filters of the current step: those that earlier blocks covered, then the new ones.
    step: Vec<usize>,
    step_columns: Vec<usize>,
}

impl Fusion {
    pub fn with_instructions(instructions: pulp::Arch) -> Self {
        let mut fusion = Self::default();
        fusion.reconstruction.instructions = instructions;
        fusion
    }

    /// The share of rows that pass `conjunction`, which is number `term` of a region's `terms`.
    pub fn fuse(
        &mut self,
        dictionaries: &[Dictionary],
        blocks: &[Block],
        conjunction: &[(usize, ValueSet)],
        (term, terms): (usize, usize),
        trace: &mut impl FnMut(Step),
    ) -> f64 {
        self.query.terms = terms as u32;
        self.query.prepare(dictionaries, conjunction);
        let filters = &self.query.filters;
        let rarest = filters.first().map_or(1.0, |filter| filter.selectivity);
        self.selection.start(blocks.len(), filters.len());
        let holds = |block: usize, f: usize| blocks[block].slot(filters[f].column).is_some();

        let mut product = 1.0;
        while product > 0.0 {
            let Some(first) = self.selection.remains.iter().position(|&remains| remains) else {
                break;
            };
            let needs_block = filters.len() > 1 && rarest > 0.0;
            let block = needs_block.then(|| self.selection.next(holds)).flatten();
            let held = (0..filters.len()).filter(|&f| block.map_or(f == first, |b| holds(b, f)));
            let remains = &mut self.selection.remains;
            self.step.clear();
            self.step.extend(held.clone().filter(|&f| !remains[f]));
            let given = self.step.len();
            self.step.extend(held.filter(|&f| remains[f]));
            self.step.iter().for_each(|&f| remains[f] = false);

            let block = block.filter(|_| self.step.len() > 1);
            let factor = match block.map(|block| &blocks[block]) {
                None => filters[self.step[0]].selectivity,
                Some(block) => {
                    let mut share = |step| self.reconstruction.share(block, &self.query, step);
                    match share(&self.step) {
                        joint if joint == 0.0 || given == 0 => joint,
                        joint => joint / share(&self.step[..given]).max(joint),
                    }
                }
            };
            product *= factor;
            self.step_columns.clear();
            (self.step_columns).extend(self.step.iter().map(|&f| filters[f].column));
            let (given, columns) = self.step_columns.split_at(given);
            trace(Step {
                term,
                block,
                by_sample: false,
                columns,
                given,
                factor,
            });
        }
        product.min(rarest) * self.query.chance
    }

    /// Like [`Fusion::fuse`], but a side column is not taken to be independent of the others, nor is
    /// any column of a listed model.
    pub fn estimate(
        &mut self,
        model: &Model,
        conjunction: &[(usize, ValueSet)],
        (term, terms): (usize, usize),
        trace: &mut impl FnMut(Step),
    ) -> f64 {
        let share = self.fuse(
            &model.columns,
            &model.blocks,
            conjunction,
            (term, terms),
            trace,
        );
        let filters = &self.query.filters;
        if share == 0.0 || filters.len() < 2 {
            return share;
        }
        let corrected =
            || (filters.iter()).filter(|filter| model.is_listed() || model.is_side(filter.column));
        if corrected().next().is_none() {
            return share;
        }
        let independent: f64 = corrected().map(|filter| filter.selectivity).product();
        let factor = if model.is_listed() {
            let (rows, uncounted) = self.matching.listed(model, &self.query);
            rows.len() as f64 / model.rows as f64 * uncounted / independent
        } else {
            let (given, passing) =
                self.matching
                    .side_filters(model, &self.query, share / independent);
            // Half a row of doubt keeps the result near independence where the sample has few rows.
            (passing + 0.5) / (given * independent + 0.5)
        };
        self.step_columns.clear();
        self.step_columns
            .extend(corrected().map(|filter| filter.column));
        trace(Step {
            term,
            block: None,
            by_sample: true,
            columns: &self.step_columns,
            given: &[],
            factor,
        });
        (share * factor).min(filters[0].selectivity)
    }
}
