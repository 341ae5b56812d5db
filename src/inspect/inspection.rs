//! Runs the planner on a predicate and reads its record, so that `code_estimate` and `code_explain`
//! cannot disagree with EXPLAIN.

use std::rc::Rc;
use std::time::Duration;

use code_estimate::{Drift, Filter, Reason};

use super::explain::{self, Line};
use super::input;
use crate::cache::{self, Binding};
use crate::clauses::{Access, Comparisons};
use crate::drift;
use crate::error::{self, DENIED};
use crate::pg::planner::Clause;
use crate::pg::predicate::{self, Predicate};
use crate::pg::relation::{Kind, Relation};
use crate::planner::{Decision, ModelledTable, Request, ScanDecision, ScanOutcome, ShortQueries};

/// The scans of a table or of its partitions, under a predicate.
pub struct Inspection(Vec<ScanDecision>);

impl Inspection {
    /// Not rounded, and not raised to one.
    pub fn rows(&self) -> f64 {
        let rows = |scan: &ScanDecision| {
            scan.outcome
                .as_ref()
                .map_or(scan.rows, |outcome| outcome.filter.rows().value)
        };
        // A sum of nothing would be negative zero.
        self.0.iter().map(rows).fold(0.0, |sum, rows| sum + rows)
    }

    pub fn time_in_model(&self) -> Duration {
        self.0
            .iter()
            .filter_map(|scan| scan.outcome.as_ref().ok())
            .map(|outcome| outcome.time_in_model)
            .sum()
    }

    pub fn lines(&self) -> Vec<Line> {
        let lines = |scan: &ScanDecision| match &scan.outcome {
            Ok(outcome) => explain::lines(outcome),
            Err(reason) => vec![explain::left_to_core(scan.table, scan.rows, *reason)],
        };
        self.0.iter().flat_map(lines).collect()
    }
}

/// Raises the executor's error if the user may not run the query.
pub fn inspect(relation: &Relation, predicate: &Predicate) -> Inspection {
    if relation.kind() != Kind::View {
        return Inspection(scans(predicate, ShortQueries::Estimate));
    }
    let query = predicate.rewrite();
    query.is_permitted(true);
    let outcome = match cache::binding(relation.oid()) {
        Some(binding) if !drift::is_redefined(&binding.loaded, relation) => {
            if !input::sees_trained_rows(relation, &binding.loaded) {
                error::raise(
                    DENIED,
                    format!("permission denied to estimate view \"{}\"", relation.name()),
                    "Its model holds the rows that its owner saw, which may not be yours.",
                );
            }
            of_view(predicate, binding)
        }
        Some(_) => Err(Reason::Stale),
        None => Err(Reason::NoModel),
    };
    let rows = outcome.as_ref().map_or_else(
        |_| query.planned_rows(None),
        |outcome| outcome.filter.whole_rows(),
    );
    Inspection(vec![ScanDecision {
        table: relation.oid(),
        alias: relation.name(),
        rows,
        outcome,
    }])
}

/// The reason, if the planner would find this query too short to need its table's model.
pub fn why_bypassed(relation: &Relation, predicate: &Predicate) -> Option<Reason> {
    if relation.kind() == Kind::View {
        return None;
    }
    let mut reasons = scans(predicate, ShortQueries::Bypass)
        .into_iter()
        .filter_map(|scan| scan.outcome.err());
    reasons.find(|reason| matches!(reason, Reason::UniqueLookup | Reason::SmallIndexScan))
}

fn scans(predicate: &Predicate, short_queries: ShortQueries) -> Vec<ScanDecision> {
    let (query, request) = (predicate.rewrite(), Request::explain(short_queries));
    query.is_permitted(true);
    query.planned_rows(Some(&request));
    let scan = |decision| match decision {
        Decision::Scan(scan) => Some(scan),
        _ => None,
    };
    request.decisions().into_iter().filter_map(scan).collect()
}

/// For a view, which the planner only ever sees expanded. The caller has checked privileges.
fn of_view(predicate: &Predicate, binding: Rc<Binding>) -> Result<ScanOutcome, Reason> {
    let (root, expressions) = predicate.clauses();
    let drift = Drift {
        rows: binding.loaded.record.definition.baselines[0].rows,
        ..Drift::default()
    };
    let table = ModelledTable::new(
        1,
        binding.clone(),
        Access::default(),
        &[0],
        Rc::new(drift),
        Vec::new(),
        true,
    )?;
    let clauses: Vec<Clause> = expressions.iter().copied().map(Clause::bare).collect();
    let described = table.clauses(root, &Comparisons::default(), &clauses);
    let filter = Filter::new(table.scan.clone(), described, &|_| {
        unreachable!("a view has no drift")
    });

    // PostgreSQL's selectivity for the other clauses shows in the rows of the view's own plan.
    let planned_rows = |clauses: &[_]| {
        predicate
            .restricted_to(clauses)
            .rewrite()
            .planned_rows(None)
    };
    let left: Vec<_> = filter
        .clauses
        .left_to_postgres()
        .map(|(position, _)| expressions[position])
        .collect();
    let guess = |count: usize| (planned_rows(&left[..count]) / planned_rows(&[]).max(1.0)).min(1.0);
    let guesses: Vec<f64> = (1..=left.len()).map(guess).collect();
    Ok(ScanOutcome {
        time_in_model: table.scan.time_in_model(),
        filter: Rc::new(filter.with_guess(guesses.last().copied().unwrap_or(1.0))),
        clauses: expressions
            .iter()
            .map(|&expr| predicate::deparse(expr, binding.relation))
            .collect(),
        guesses,
        binding,
    })
}
