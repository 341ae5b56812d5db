//! `code_estimate` and `code_explain` for a whole query.

use std::cell::RefCell;
use std::rc::Rc;

use super::input;
use crate::clauses::Reason;
use crate::error::INVALID_ARGUMENT;
use crate::estimate::{ScanEstimate, Trace, TracedStep};
use crate::pg::planner::{Clause, Rel};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{predicate, text};
use crate::{error, preload, settings};

#[derive(Default)]
struct Recorder {
    wants_steps: bool,
    /// The rows of `code_explain`, less their numbers.
    steps: RefCell<Vec<Vec<Value>>>,
}

impl Trace for Recorder {
    fn scan(&self, rel: Rel, estimate: Result<&ScanEstimate, Reason>) {
        let Some(table) = rel.relation().filter(|_| self.wants_steps) else {
            return;
        };
        let note = match estimate {
            Err(reason) => reason.describe().to_owned(),
            Ok(estimate) => {
                let describe = |clause: Clause| predicate::deparse_if_plain(clause.expr, table);
                let modelled = estimate
                    .split
                    .modelled
                    .iter()
                    .map(|modelled| format!("{} by the model", describe(modelled.clause)));
                let left = estimate.split.left.iter().map(|&(clause, reason)| {
                    format!(
                        "{} left to PostgreSQL: {}",
                        describe(clause),
                        reason.describe()
                    )
                });
                Some(Vec::from_iter(modelled.chain(left)).join("; "))
                    .filter(|note| !note.is_empty())
                    .unwrap_or_else(|| "all rows".to_owned())
            }
        };
        self.step(TracedStep {
            kind: "scan",
            relations: rel.alias(),
            is_modelled: estimate.is_ok(),
            rows: rel.rows(),
            note,
        });
    }

    fn step(
        &self,
        TracedStep {
            kind,
            relations,
            is_modelled,
            rows,
            note,
        }: TracedStep,
    ) {
        let step = row![
            kind,
            relations,
            if is_modelled { "code" } else { "postgres" },
            rounded(rows, 1e2),
            note
        ];
        let mut steps = self.steps.borrow_mut();
        if self.wants_steps && !steps.contains(&step) {
            steps.push(step);
        }
    }
}

/// Raises the executor's error if the user may not run the query.
fn plan(text: &str, wants_steps: bool) -> (f64, Vec<Vec<Value>>) {
    let statement = input::parse_statement(text);
    let Some(query) = statement.rewrite() else {
        error::raise(
            INVALID_ARGUMENT,
            format!("query \"{}\" is not a SELECT", text::abridged(text)),
            "Give one SELECT that writes nothing.",
        );
    };
    query.is_permitted(true);
    let recorder = Rc::new(Recorder {
        wants_steps,
        ..Recorder::default()
    });
    let trace: Rc<dyn Trace> = recorder.clone();
    (query.planned_rows(Some(&trace)), recorder.steps.take())
}

pub fn estimate(text: &str) -> f64 {
    plan(text, false).0
}

pub fn explain(text: &str) -> Vec<Vec<Value>> {
    let (rows, mut steps) = plan(text, true);
    let note = match preload::missing_step() {
        _ if !settings::ENABLE.get() => "not used by the planner: code.enable is off".to_owned(),
        Some(step) => {
            format!("not used by other connections: the library is not preloaded. {step}")
        }
        None => "estimate".to_owned(),
    };
    steps.push(row!["result", None::<String>, None::<String>, rows, note]);
    (1_usize..)
        .zip(steps)
        .map(|(number, step)| [row![number], step].concat())
        .collect()
}
