//! Spares core the estimates that a model is about to replace, which are much of its planning.

use crate::pg::planner::{Clause, HiddenIndexes, Rel};

/// Any value would do. Whatever core derives from it is derived again.
const PLACEHOLDER: f64 = 0.9;

/// The clauses whose caches hold a placeholder.
pub struct Postponement {
    clauses: Vec<Clause>,
    /// Paths that rest on a placeholder are thrown away, so core is spared the costly ones too.
    indexes: Option<HiddenIndexes>,
}

impl Postponement {
    /// Calls nothing in PostgreSQL.
    pub fn of(rel: Rel) -> Self {
        // These are sized by code that we cannot have run again in every case.
        if rel.is_foreign() || rel.is_sampled() {
            return Self {
                clauses: Vec::new(),
                indexes: None,
            };
        }
        let mut clauses = rel.clauses();
        clauses.retain(|clause| clause.is_unestimated());
        for clause in &clauses {
            clause.replace_selectivity(PLACEHOLDER);
        }
        Self {
            indexes: (!clauses.is_empty()).then(|| rel.hide_indexes()).flatten(),
            clauses,
        }
    }

    /// Returns whether the table's rows rest on a placeholder.
    pub fn end(self, rel: Rel) -> bool {
        self.clauses
            .iter()
            .for_each(|clause| clause.forget_selectivity());
        self.indexes
            .into_iter()
            .for_each(|hidden| rel.show_indexes(hidden));
        !self.clauses.is_empty()
    }
}
