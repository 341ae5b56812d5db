//! Fusion of blocks: each block adds its columns, given those it shares with the ones before.

use super::{Estimator, Filter};
use crate::block::Block;
use crate::columns::{Dictionary, ValueSet};

/// One factor of an estimate.
#[derive(Debug, Clone, Copy)]
pub struct Step<'a> {
    /// Which of the region's conjunctions this belongs to. Their products are summed.
    pub term: usize,
    /// `None` if a column's own distribution answered.
    pub block: Option<usize>,
    pub columns: &'a [usize],
    pub given: &'a [usize],
    pub factor: f64,
}

impl Estimator {
    pub(crate) fn fuse(
        &mut self,
        dictionaries: &[Dictionary],
        blocks: &[Block],
        conjunction: &[(usize, ValueSet)],
        (term, terms): (usize, usize),
        trace: &mut impl FnMut(Step),
    ) -> f64 {
        self.query.terms = terms as u32;
        self.prepare(dictionaries, conjunction);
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
                columns,
                given,
                factor,
            });
        }
        product.min(rarest)
    }

    /// Turns value sets into filters, rarest first, without those that every row passes.
    fn prepare(&mut self, dictionaries: &[Dictionary], conjunction: &[(usize, ValueSet)]) {
        let query = &mut self.query;
        query.filters.clear();
        query.codes.clear();
        query.bins.clear();
        for (column, values) in conjunction {
            let dictionary = &dictionaries[*column];
            let (first_code, first_bin) = (query.codes.len(), query.bins.len());
            let rows = dictionary.cover_codes(values, &mut query.codes);
            let selectivity = rows / dictionary.rows().max(1) as f64;
            if selectivity < 1.0 {
                dictionary.cover_bins(&query.codes[first_code..], &mut query.bins);
                query.filters.push(Filter {
                    column: *column,
                    selectivity,
                    codes: first_code..query.codes.len(),
                    bins: first_bin..query.bins.len(),
                });
            }
        }
        query.filters.sort_unstable_by(|a, b| {
            (a.selectivity.total_cmp(&b.selectivity)).then(a.column.cmp(&b.column))
        });
    }
}
