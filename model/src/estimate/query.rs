//! A conjunction, as the codes and bins that it selects in each column.

use std::ops::Range;

use super::region::FIRST_CHANCE;
use crate::columns::{Dictionary, Segment, ValueSet};

/// A conjunction's filter on one column.
#[derive(Debug, Clone)]
pub(super) struct Filter {
    pub column: usize,
    pub selectivity: f64,
    /// Its positions in [`Query::codes`] and [`Query::bins`].
    pub codes: Range<usize>,
    pub bins: Range<usize>,
}

/// The conjunction that is being estimated.
#[derive(Default)]
pub(super) struct Query {
    /// The number of conjunctions in the region. They share one budget for counting cells.
    pub terms: u32,
    /// The product of the conjunction's chances.
    pub chance: f64,
    pub filters: Vec<Filter>,
    pub codes: Vec<Segment>,
    pub bins: Vec<Segment>,
}

impl Query {
    /// The position in `filters` of the filter on `column`.
    pub fn filter_on(&self, column: usize) -> Option<usize> {
        self.filters.iter().position(|f| f.column == column)
    }

    /// Whether some filter selects a single stored value, which shares its bin with others.
    pub fn has_one_value_of_bin(&self) -> bool {
        self.filters.iter().any(|filter| {
            let selected = (
                &self.codes[filter.codes.clone()],
                &self.bins[filter.bins.clone()],
            );
            matches!(selected, ([code], [bin])
                if code.is_whole() && code.end == code.start + 1 && !bin.is_whole())
        })
    }

    /// Turns value sets into filters, rarest first, without those that every row passes.
    pub fn prepare(&mut self, dictionaries: &[Dictionary], conjunction: &[(usize, ValueSet)]) {
        self.filters.clear();
        self.codes.clear();
        self.bins.clear();
        self.chance = 1.0;
        for (column, values) in conjunction {
            if *column >= FIRST_CHANCE {
                self.chance *= values.chance();
                continue;
            }
            let dictionary = &dictionaries[*column];
            let (first_code, first_bin) = (self.codes.len(), self.bins.len());
            let rows = dictionary.cover_codes(values, &mut self.codes);
            let selectivity = rows / dictionary.rows().max(1) as f64;
            if selectivity < 1.0 {
                dictionary.cover_bins(&self.codes[first_code..], &mut self.bins);
                self.filters.push(Filter {
                    column: *column,
                    selectivity,
                    codes: first_code..self.codes.len(),
                    bins: first_bin..self.bins.len(),
                });
            }
        }
        self.filters.sort_unstable_by(|a, b| {
            (a.selectivity.total_cmp(&b.selectivity)).then(a.column.cmp(&b.column))
        });
    }
}
