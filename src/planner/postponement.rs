//! Spares core the estimates that a model is about to replace, which are much of its planning.

use crate::pg::planner::{Clause, Rel};

/// Any value would do. Whatever core derives from it is derived again.
const PLACEHOLDER: f64 = 0.9;

/// The clauses whose caches hold a placeholder.
pub struct Postponement(Vec<Clause>);

impl Postponement {
    /// Calls nothing in PostgreSQL.
    pub fn of(rel: Rel) -> Self {
        // These are sized by code that we cannot have run again in every case.
        if rel.is_foreign() || rel.is_sampled() {
            return Self(Vec::new());
        }
        let mut clauses = rel.clauses();
        clauses.retain(|clause| clause.is_unestimated());
        for clause in &clauses {
            clause.replace_selectivity(PLACEHOLDER);
        }
        Self(clauses)
    }

    /// Returns whether the table's rows rest on a placeholder.
    pub fn end(self) -> bool {
        self.0.iter().for_each(|clause| clause.forget_selectivity());
        !self.0.is_empty()
    }
}
