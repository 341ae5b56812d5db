//! The rows that index scans read.

use code_estimate::Filter;
use smallvec::SmallVec;

use super::scans;
use super::table::ModelledTable;
use crate::pg::planner::{Clause, IndexPath, Rel};
use crate::planner::level::Level;

/// What an index's cost function must see in order to arrive at the model's selectivity.
pub struct IndexEstimate<'h> {
    /// A selectivity for each of the index's modelled clauses. These take in the predicate's.
    pub factors: SmallVec<[(Clause<'h>, f64); 4]>,
    /// The selectivity of a partial index's predicate, which core must then not estimate itself.
    pub predicate: Option<f64>,
}

/// A described table, for questions about some of its clauses.
pub struct Indexed<'a, 'h> {
    pub level: &'a Level,
    pub rel: Rel<'h>,
    pub table: &'a ModelledTable,
    pub filter: &'a Filter,
}

impl<'h> Indexed<'_, 'h> {
    fn filter_by(&self, clauses: &[Clause]) -> std::rc::Rc<Filter> {
        self.table
            .filters
            .get(clauses.iter().map(|clause| clause.id()).collect(), || {
                let described = self
                    .table
                    .clauses(self.rel.root, &self.level.comparisons, clauses);
                self.filter
                    .with_other_clauses(described, &scans::prior(self.rel, clauses))
                    .into()
            })
    }

    /// A btree reads all the entries that match some leading columns. So each column's clauses get
    /// their selectivity given the columns before, and any leading ones multiply to their joint
    /// selectivity.
    pub fn of_index(&self, path: IndexPath<'h>) -> IndexEstimate<'h> {
        let mut leading = path.predicate();
        let mut predicate = None;
        if !leading.is_empty() {
            let filter = self.filter_by(&leading);
            if filter.clauses.left_to_postgres().next().is_none() {
                predicate = Some(filter.selectivity);
            } else {
                leading.clear();
            }
        }
        let (mut before, mut factors) = (1.0, SmallVec::new());
        for on_column in path.clauses().chunk_by(|a, b| a.position == b.position) {
            let first = leading.len();
            leading.extend(on_column.iter().map(|tested| tested.clause));
            let filter = self.filter_by(&leading);
            if filter
                .clauses
                .modelled()
                .any(|(position, _)| position >= first)
            {
                let given_before = if filter.selectivity < before {
                    filter.selectivity / before
                } else {
                    1.0
                };
                factors.extend(factors_of(self.rel, &filter, &leading, first, given_before));
                before = filter.selectivity.min(before);
            }
        }
        IndexEstimate { factors, predicate }
    }

    /// The share of rows that pass all of some index scans, if the model knows better than core.
    pub fn of_intersection(&self, paths: &[IndexPath]) -> Option<f64> {
        let mut clauses = Vec::new();
        for path in paths {
            clauses.extend(path.clauses().into_iter().map(|tested| tested.clause));
            clauses.extend(path.predicate());
        }
        let filter = self.filter_by(&clauses);
        (filter.clauses.modelled().count() > 1)
            .then(|| filter.selectivity * scans::guess(self.rel, &filter, &clauses))
    }
}

/// See [`Filter::factors`]. `clauses` are the filter's.
pub fn factors_of<'h>(
    rel: Rel,
    filter: &Filter,
    clauses: &[Clause<'h>],
    first: usize,
    joint: f64,
) -> impl Iterator<Item = (Clause<'h>, f64)> {
    let null_fraction = |position: usize| {
        let clause = clauses[position];
        clause
            .bound_side()
            .and_then(|side| clause.bounded_operand(side))
            .map_or(0.0, |operand| rel.null_fraction(operand))
    };
    let factors = filter.factors(first, joint, &null_fraction);
    factors
        .into_iter()
        .map(|(position, factor)| (clauses[position], factor))
}
