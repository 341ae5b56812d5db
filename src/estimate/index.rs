//! The rows that index scans read.

use super::factors;
use super::scan::ScanEstimate;
use crate::pg::planner::{Clause, IndexPath};

/// What an index's cost function must see in order to arrive at the model's selectivity.
pub struct IndexEstimate {
    /// A selectivity for each of the index's modelled clauses.
    pub factors: Vec<(Clause, f64)>,
    /// The selectivity of a partial index's predicate, which core must then not estimate itself.
    pub predicate: Option<f64>,
}

impl ScanEstimate {
    /// Uses the chain rule along the index's columns, since a btree reads all entries that match
    /// some leading columns.
    pub fn of_index(&self, path: IndexPath) -> IndexEstimate {
        let (clauses, predicate) = (path.clauses(), path.predicate());
        let of_predicate = (!predicate.is_empty())
            .then(|| self.of_clauses(predicate.clone()))
            .and_then(|(split, selectivity)| split.left.is_empty().then_some(selectivity));

        let mut leading = if of_predicate.is_some() {
            predicate.clone()
        } else {
            Vec::new()
        };
        let (mut before, mut factors) = (1.0, Vec::new());
        for column in clauses.chunk_by(|a, b| a.0 == b.0) {
            leading.extend(column.iter().map(|(_, clause)| clause));
            let (mut split, selectivity) = self.of_clauses(leading.clone());
            split
                .modelled
                .retain(|modelled| column.iter().any(|(_, own)| *own == modelled.clause));
            if !split.modelled.is_empty() {
                let factor = if selectivity < before {
                    selectivity / before
                } else {
                    1.0
                };
                factors.extend(factors::of_clauses(
                    &self.estimator,
                    self.rel,
                    &split.modelled,
                    factor,
                ));
                before = selectivity.min(before);
            }
        }

        IndexEstimate {
            factors,
            predicate: of_predicate,
        }
    }

    /// The share of rows that pass all of some index scans, if the model knows better than core.
    pub fn of_intersection(&self, paths: &[IndexPath]) -> Option<f64> {
        let clauses_of = |path: &IndexPath| {
            let clauses = path.clauses().into_iter().map(|(_, clause)| clause);
            clauses.chain(path.predicate())
        };
        let (split, selectivity) = self.of_clauses(paths.iter().flat_map(clauses_of).collect());
        (split.modelled.len() > 1).then(|| selectivity * self.rel.selectivity(split.left_clauses()))
    }
}
