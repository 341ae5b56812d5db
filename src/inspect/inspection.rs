//! Runs the planner on a predicate and reports what the hooks did, so that `code_estimate` and
//! `code_explain` cannot disagree with EXPLAIN.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::explain::{self, Line};
use super::input;
use crate::cache::{self, Binding};
use crate::clauses::{Access, Reason};
use crate::drift;
use crate::error::{self, DENIED};
use crate::estimate::{QueryLevel, ScanEstimate, ScanEstimator, Trace};
use crate::pg::planner::{Clause, Rel};
use crate::pg::predicate::Predicate;
use crate::pg::relation::{Kind, Relation};

#[derive(Debug, Default)]
pub struct Inspection {
    /// Not rounded, and not clamped to one.
    pub rows: f64,
    pub lines: Vec<Line>,
    /// The time spent in the model itself.
    pub model_time: Duration,
}

struct Recorder {
    wants_lines: bool,
    found: RefCell<Inspection>,
}

impl Trace for Recorder {
    fn scan(&self, rel: Rel, estimate: Result<&ScanEstimate, Reason>) {
        let rows = estimate.map_or(rel.rows(), ScanEstimate::rows);
        let lines = match estimate {
            _ if !self.wants_lines => Vec::new(),
            Ok(ScanEstimate {
                estimator,
                split,
                drift,
                selectivity,
                ..
            }) => {
                let left = |clauses: &[Clause]| rel.selectivity(clauses.iter().copied());
                explain::lines(estimator, split, drift.rows, *selectivity, left)
            }
            Err(reason) => vec![explain::left_to_core(rel.relation(), rows, reason)],
        };
        let mut found = self.found.borrow_mut();
        found.rows += rows;
        found.lines.extend(lines);
    }

    fn model_time(&self, elapsed: Duration) {
        self.found.borrow_mut().model_time += elapsed;
    }
}

/// Raises the executor's error if the user may not run the query.
pub fn inspect(relation: &Relation, predicate: &Predicate, wants_lines: bool) -> Inspection {
    if relation.kind() != Kind::View {
        return of_table(predicate, wants_lines);
    }
    let query = predicate.rewrite();
    query.is_permitted(true);
    let reason = match cache::binding(relation.oid()) {
        Some(binding) if !drift::is_redefined(&binding.loaded, relation) => {
            if !input::sees_trained_rows(relation, &binding.loaded) {
                let name = relation.name();
                let message = format!("permission denied to estimate view \"{name}\"");
                error::raise(
                    DENIED,
                    message,
                    "Its model holds the rows that its owner saw, which may not be yours.",
                );
            }
            return of_view(predicate, binding, wants_lines);
        }
        Some(_) => Reason::Stale,
        None => Reason::NoModel,
    };
    let rows = query.planned_rows(None);
    Inspection {
        rows,
        lines: vec![explain::left_to_core(Some(relation.oid()), rows, reason)],
        ..Inspection::default()
    }
}

fn of_table(predicate: &Predicate, wants_lines: bool) -> Inspection {
    let recorder = Rc::new(Recorder {
        wants_lines,
        found: RefCell::default(),
    });
    let trace: Rc<dyn Trace> = recorder.clone();
    let query = predicate.rewrite();
    query.is_permitted(true);
    query.planned_rows(Some(&trace));
    recorder.found.take()
}

/// For a view, which the planner only ever sees expanded. The caller has checked privileges.
fn of_view(predicate: &Predicate, binding: Rc<Binding>, wants_lines: bool) -> Inspection {
    let (root, clauses) = predicate.clauses();
    let rows = binding.loaded.record.definition.baselines[0].rows;
    let level = QueryLevel::new(root, true, None);
    let estimator = ScanEstimator::new(level.clone(), 1, binding, &[0], Access::default());
    let mut split = estimator.split(clauses.into_iter().map(Clause::bare));
    let selectivity = estimator.selectivity(&split.region());
    let model_time = level.model_time();

    let planned_rows = |clauses: &[Clause]| {
        let clauses: Vec<_> = clauses.iter().map(|clause| clause.expr).collect();
        predicate
            .restricted_to(&clauses)
            .rewrite()
            .planned_rows(None)
    };
    let left = |clauses: &[Clause]| match clauses {
        [] => 1.0,
        _ => (planned_rows(clauses) / planned_rows(&[]).max(1.0)).min(1.0),
    };
    Inspection {
        rows: rows * selectivity * left(&Vec::from_iter(split.left_clauses())),
        lines: if wants_lines {
            explain::lines(&estimator, &split, rows, selectivity, left)
        } else {
            Vec::new()
        },
        model_time,
    }
}
