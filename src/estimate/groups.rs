//! Counts of distinct values.

use std::hash::{Hash, Hasher};

use code_model::{Recurrence, Region, Weights};
use pgrx::pg_sys as oids;
use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use super::scan::ScanEstimate;
use crate::clauses::Operand;
use crate::pg::Attno;
use crate::pg::expr::Expr;
use crate::pg::planner::Counts;

/// A column with more distinct values than this share of its rows gains more as the table grows.
const GROWS_WITH_TABLE: f64 = 0.1;
/// The sampled rows on which a grouped function is computed.
const MIN_COMPUTED_ROWS: f64 = 30.0;
const MAX_COMPUTED_ROWS: usize = 1024;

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

    /// The combinations of the functions' results and of `columns`, from some rows of the sample.
    fn groups_of_functions(&self, functions: &[Operand], columns: &[usize]) -> Option<f64> {
        functions.first()?;
        let (sample, mut rows) = (
            self.estimator.model().sample(),
            self.estimator.sampled_rows(&self.region),
        );
        let matching = self.drift.rows * self.selectivity;
        if (rows.len() as f64) < MIN_COMPUTED_ROWS.min(matching).max(1.0) {
            return None;
        }
        rows = rows
            .iter()
            .copied()
            .step_by(rows.len().div_ceil(MAX_COMPUTED_ROWS))
            .collect();
        let outputs: Vec<Vec<u64>> = functions
            .iter()
            .map(|operand| self.estimator.outputs(operand, &rows))
            .collect::<Option<_>>()?;
        let mut groups = FxHashMap::<u64, u32>::default();
        for (position, row) in rows.iter().copied().map(usize::from).enumerate() {
            let mut hasher = FxHasher::default();
            outputs
                .iter()
                .for_each(|hashes| hashes[position].hash(&mut hasher));
            columns.iter().for_each(|&column| {
                (sample.code(row, column), sample.tag(row, column)).hash(&mut hasher)
            });
            *groups.entry(hasher.finish()).or_default() += 1;
        }
        Some(Recurrence::of(groups.into_values()).extrapolate(matching / rows.len() as f64))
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
        let (mut plain, mut functions) = (Vec::new(), Vec::new());
        for &expr in expressions {
            let is_leaf = named.leaf(expr).is_some();
            if !is_leaf && expr.type_id() == oids::BOOLOID {
                continue;
            }
            let mut leaves = Vec::new();
            named.leaves(expr, &mut leaves);
            let own: Vec<usize> = leaves.into_iter().collect::<Option<_>>()?;
            match named.operand(expr).ok().filter(|_| !is_leaf) {
                Some(operand) => functions.push(operand),
                // As core does, we take any other function to keep its inputs apart.
                None => plain.extend(&own),
            }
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
        let count = self
            .groups_of_functions(&functions, &plain)
            .map_or(count, |merged| merged.min(count));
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
