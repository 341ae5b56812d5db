//! Extreme values for a prepared statement's parameters, among those that a table has.

use code_model::{Precision, Region, ValueRange};
use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use crate::condition::Condition;
use crate::regions::Regions;
use crate::scan::Scan;
use crate::segment::Segment;
use crate::tuning::{LEAST_PASSING, MOST_PASSING};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    Commonest,
    Rarest,
    /// The rarest where a partial index might hold the value, and else the commonest: a large
    /// tenant's few open tickets.
    RareAmongCommonest,
}

type Codes = SmallVec<[usize; 4]>;

impl Scenario {
    pub const EXTREMES: [Self; 2] = [Self::Commonest, Self::Rarest];

    /// Which of the extremes it gives a clause.
    pub fn of_clause(self, may_prove_index: bool) -> Self {
        match self {
            Self::RareAmongCommonest if may_prove_index => Self::Rarest,
            Self::RareAmongCommonest => Self::Commonest,
            extreme => extreme,
        }
    }

    /// The share of rows that pass a clause for whose parameter no stored value can stand: a bound,
    /// a pattern or a document.
    pub fn selectivity(self) -> f64 {
        match self {
            Self::Commonest | Self::RareAmongCommonest => MOST_PASSING,
            Self::Rarest => LEAST_PASSING,
        }
    }

    /// For each of `columns`, what `column = $n` becomes. The values occur together in `region`.
    pub fn conditions(
        self,
        scan: &Scan,
        region: &Regions,
        columns: &[usize],
    ) -> Vec<Option<Condition>> {
        let sampled = self.sampled_codes(scan.main(), region, columns);
        let condition = |(position, &column): (usize, &usize)| {
            let dictionary = scan.main().dictionary(column);
            let rows_each = |code: &usize| {
                dictionary.rows_in(*code..code + 1) as f64 / dictionary.distinct_in(*code)
            };
            let by_rows = |a: &usize, b: &usize| rows_each(a).total_cmp(&rows_each(b));
            let present =
                (1..dictionary.codes()).filter(|&code| dictionary.distinct_in(code) > 0.0);
            // A sample misses the rarest values, so one column takes its value from the dictionary.
            let is_rarest =
                self == Self::Rarest && position == 0 && (columns.len() == 1 || sampled.is_none());
            let code = match &sampled {
                _ if is_rarest => present.min_by(by_rows)?,
                Some(codes) => codes[position],
                None => present.max_by(by_rows)?,
            };
            let value = if dictionary.is_interval(code) {
                ValueRange::inside(code as u32, 0.5)
            } else {
                ValueRange::of_code(code)
            };
            let mut condition = Condition {
                region: Region::column(column, value.into()).into(),
                columns: smallvec![column],
                precision: Precision::Counted,
                asks_for_unseen: false,
                is_on_bare_columns: false,
            };
            for _ in 1..scan.segments().len() {
                condition.add_segment_like_main(scan.main(), column as u32);
            }
            Some(condition)
        };
        columns.iter().enumerate().map(condition).collect()
    }

    fn sampled_codes(
        self,
        segment: &Segment,
        region: &Regions,
        columns: &[usize],
    ) -> Option<Codes> {
        let sample = segment.model().sample();
        // For each combination of codes, the sampled rows of each value that it stands for.
        let mut combinations = FxHashMap::<Codes, f64>::default();
        for row in segment.sampled_rows(region).into_iter().map(usize::from) {
            let codes: Codes = columns
                .iter()
                .map(|&column| sample.code(row, column))
                .collect();
            // NULL equals no parameter.
            if codes.contains(&0) {
                continue;
            }
            let values: f64 = (columns.iter().zip(&codes))
                .map(|(&column, &code)| segment.dictionary(column).distinct_in(code))
                .product();
            *combinations.entry(codes).or_default() += 1.0 / values;
        }
        let merit = |&rows: &f64| match self {
            Self::Commonest | Self::RareAmongCommonest => rows,
            Self::Rarest => -rows,
        };
        // Ties go to the greater codes, so that the map's order decides nothing.
        let best = combinations
            .into_iter()
            .max_by(|(a_codes, a), (b_codes, b)| {
                merit(a).total_cmp(&merit(b)).then(a_codes.cmp(b_codes))
            });
        best.map(|(codes, _)| codes)
    }
}
