//! Counts of distinct values.

use code_model::{Region, Weights};
use pgrx::pg_sys as oids;
use rustc_hash::FxHashSet;

use super::scan::ScanEstimate;
use crate::pg::Attno;
use crate::pg::expr::Expr;
use crate::pg::planner::Counts;

/// A column with more distinct values than this share of its rows gains more as the table grows.
const GROWS_WITH_TABLE: f64 = 0.1;

/// The distinct combinations of the part of some expressions that reads one table.
pub struct GroupCount {
    pub count: f64,
    /// The columns of the table that core will ask about, each with its own distinct values, most first.
    pub columns: Vec<(Attno, f64)>,
    /// How many of the expressions are booleans, which core counts as two values without asking.
    pub booleans: i32,
}

impl ScanEstimate {
    fn grown(&self, distinct: f64) -> f64 {
        let trained = self.estimator.model().table_rows() as f64 * self.estimator.share();
        if distinct > GROWS_WITH_TABLE * trained {
            distinct * self.drift.rows / trained
        } else {
            distinct
        }
    }

    /// Of one of the table's columns, whatever the scan's clauses.
    pub fn counts(&self, number: Attno) -> Option<Counts> {
        let (column, _) = self.estimator.binding.column(number)?;
        let dictionary = &self.estimator.model().columns()[column];
        (self.is_usable(column) && dictionary.rows() > 0).then(|| Counts {
            distinct: self.grown(dictionary.distinct()),
            null_fraction: dictionary.null_rows() as f64 / dictionary.rows() as f64,
            table_rows: self.rel.tuples(),
        })
    }

    /// The combinations of `columns` in all the scanned rows.
    pub(super) fn distinct_unfiltered(&self, columns: &[usize]) -> f64 {
        let count = || {
            self.estimator
                .distinct(&Region::everything(), None, columns)
        };
        self.grown(if self.estimator.share() < 1.0 {
            count()
        } else {
            self.estimator
                .binding
                .loaded
                .remembered_count(columns, count)
        })
    }

    /// The groups of the scan's rows. `expressions` read `top`, which is the scanned table or its
    /// parent. `survival` is the chance that a row passes a join above.
    pub fn groups(
        &self,
        top: &Self,
        expressions: &[Expr],
        survival: Option<Weights>,
    ) -> Option<GroupCount> {
        let named = top.estimator.columns();
        let (mut columns, mut asked, mut booleans) = (Vec::new(), Vec::new(), 0);
        for &expr in expressions {
            let inputs: Vec<Attno> = expr
                .columns()
                .into_iter()
                .filter_map(|column| named.number(column))
                .collect();
            let own = match named.leaf(expr) {
                Some((column, _)) => vec![column],
                // Core takes any other function to keep its inputs apart.
                None if expr.type_id() == oids::BOOLOID => continue,
                None => inputs
                    .iter()
                    .map(|&number| Some(named.binding.column(number)?.0))
                    .collect::<Option<_>>()?,
            };
            own.iter()
                .all(|&column| self.is_usable(column))
                .then_some(())?;
            if expr.type_id() == oids::BOOLOID {
                booleans += 1;
            } else {
                let distinct = |column: usize| self.estimator.model().columns()[column].distinct();
                asked.extend(own.iter().flat_map(|&column| {
                    self.estimator
                        .binding
                        .numbers(column)
                        .map(move |number| (number, distinct(column)))
                }));
            }
            columns.extend(own);
        }
        asked.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        let mut met = FxHashSet::default();
        asked.retain(|(number, _)| met.insert(*number));
        asked.first()?;

        let count = match self.split.modelled.is_empty() && survival.is_none() {
            true => self.distinct_unfiltered(&columns),
            false => self.grown(self.estimator.distinct(&self.region, survival, &columns)),
        };
        // The clauses that are left to core remove rows at random.
        let modelled_rows = self.drift.rows * self.selectivity;
        let kept = if self.split.left.is_empty() {
            1.0
        } else {
            (self.rel.rows() / modelled_rows).min(1.0)
        };
        let count = count * (1.0 - (1.0 - kept).powf((modelled_rows / count.max(1.0)).max(1.0)));
        Some(GroupCount {
            count: count.clamp(1.0, self.rel.rows().max(1.0)),
            columns: asked,
            booleans,
        })
    }
}
