//! `code_estimate` and `code_explain` for a whole query.

use code_estimate::JoinMethod;

use super::draws::Drawer;
use super::input;
use crate::error::INVALID_ARGUMENT;
use crate::pg::planner::UpperStep;
use crate::pg::statement::{Command, Statement};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{relation, text};
use crate::planner::{Decision, Grouping, Request, ScanOutcome, ShortQueries, WalkDecision};
use crate::{error, guard, preload};

struct Outcome {
    rows: f64,
    decisions: Vec<Decision>,
    query_id: i64,
    /// Those that were drawn for its parameters.
    drawn_values: Option<String>,
}

/// Raises the executor's error if the user may not run the query.
fn plan(statement: &Statement, text: &str) -> Outcome {
    let draw = Drawer::default().ordinary(statement);
    let query = input::rewrite(statement, text, &draw.values);
    query.is_permitted(true);
    let request = Request::explain(ShortQueries::Bypass);
    Outcome {
        rows: query.explained_rows(&request),
        decisions: request.decisions(),
        query_id: statement.query_id(),
        drawn_values: draw.is_drawn().then(|| draw.to_string()),
    }
}

pub fn estimate(text: &str) -> f64 {
    let statement = input::parse_statement(text);
    if statement.command() == Command::Write {
        error::raise(
            INVALID_ARGUMENT,
            format!("query \"{}\" is not a SELECT", text::abridged(text)),
            "Give one SELECT that writes nothing, or use code_explain.",
        );
    }
    plan(&statement, text).rows
}

pub fn explain(text: &str) -> Vec<Vec<Value>> {
    let Outcome {
        rows,
        decisions,
        query_id,
        drawn_values,
    } = plan(&input::parse_statement(text), text);
    let mut steps: Vec<_> = decisions.into_iter().map(step).collect();
    let mut note = if let Some(reason) = guard::why_not_used(query_id) {
        format!("not used by the planner: {reason}")
    } else if let Some(step) = preload::missing_step() {
        format!("not used by other connections: the library is not preloaded. {step}")
    } else {
        "estimate".to_owned()
    };
    if let Some(values) = drawn_values {
        note += &format!("; for {values}");
    }
    steps.push(row!["result", None::<String>, None::<String>, rows, note]);
    (1_usize..)
        .zip(steps)
        .map(|(number, step)| [row![number], step].concat())
        .collect()
}

/// A row of `code_explain`, less its number.
fn step(decision: Decision) -> Vec<Value> {
    let row = |kind: &str, relations: String, is_modelled: bool, rows: f64, note: &str| {
        row![
            kind,
            relations,
            if is_modelled { "code" } else { "postgres" },
            rounded(rows, 1e2),
            note
        ]
    };
    match decision {
        Decision::Scan(scan) => match &scan.outcome {
            Ok(outcome) => row("scan", scan.alias, true, scan.rows, &scan_note(outcome)),
            Err(reason) => row("scan", scan.alias, false, scan.rows, reason.describe()),
        },
        Decision::Join {
            aliases,
            rows,
            method,
        } => {
            let note = match &method {
                Ok(JoinMethod::KeyClasses) => "along a link, by key classes",
                Ok(JoinMethod::Values) => "by the columns' values and distinct counts",
                Err(obstacle) => &obstacle.describe(),
            };
            row("join", aliases.join(", "), method.is_ok(), rows, note)
        }
        Decision::Groups {
            alias,
            groups,
            grouping,
        } => {
            let note = match grouping {
                Grouping::GroupBy => "distinct values for GROUP BY",
                Grouping::Distinct => "distinct values for DISTINCT",
                Grouping::UniqueSide(_) => "distinct values of a subquery under IN or EXISTS",
            };
            row("groups", alias, true, groups, note)
        }
        Decision::Subquery { alias, rows, step } => {
            let note = match step {
                None => "its columns are estimated by the models of its tables",
                Some(UpperStep::GroupBy) => "groups whose count passes HAVING",
                Some(UpperStep::Window) => "rows within the bound on their rank",
                Some(UpperStep::Distinct) => "distinct rows",
                Some(UpperStep::SetOperation) => "rows of a set operation or a recursion",
            };
            row("subquery", alias, true, rows, note)
        }
        Decision::Hedge {
            aliases,
            budget,
            expected: [first, second],
        } => {
            let note = format!(
                "the first plan is expected to do {first:.0} work, and the second {second:.0}"
            );
            row("hedge", aliases.join(", "), true, budget.round(), &note)
        }
        Decision::Walk(walked) => {
            let note = walk_note(&walked);
            row(
                "limit",
                walked.alias,
                walked.walk.is_located(),
                walked.walk.share * walked.rows,
                &note,
            )
        }
    }
}

fn scan_note(outcome: &ScanOutcome) -> String {
    let (clauses, texts) = (&outcome.filter.clauses, &outcome.clauses);
    if texts.is_empty() {
        return "all rows".to_owned();
    }
    let modelled = clauses
        .modelled()
        .map(|(position, _)| format!("{} by the model", texts[position]));
    let left = clauses.left_to_postgres().map(|(position, reason)| {
        format!(
            "{} left to PostgreSQL: {}",
            texts[position],
            reason.describe()
        )
    });
    Vec::from_iter(modelled.chain(left)).join("; ")
}

fn walk_note(walked: &WalkDecision) -> String {
    let WalkDecision {
        walk,
        rows,
        wanted,
        even_share,
        ..
    } = *walked;
    let along = walked
        .index
        .map_or("the table".to_owned(), relation::visible_name);
    format!(
        "a walk along {along} reads {:.0} of {rows:.0} rows to find {wanted:.0}; spread evenly, it would read {:.0}",
        walk.share * rows,
        even_share * rows,
    )
}
