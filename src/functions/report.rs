//! Functions that report on models, and change nothing.

use super::argument;
use super::argument::required;
use crate::error::{self, INVALID_ARGUMENT};
use crate::inspect::{self, Line, Workload, input, inspect};
use crate::pg::call::Reply;
use crate::pg::relation::Relation;
use crate::pg::value::{Value, row};
use crate::{advisor, guard, preload};

pub fn estimate(arguments: &[Value]) -> Reply {
    let relation = open(&arguments[0]);
    let predicate = input::parse(&relation, required("predicate", &arguments[1], Value::text));
    let rows = inspect(&relation, &predicate).rows();
    input::require_model(&relation);
    Reply::Value(rows.into())
}

pub fn shard(arguments: &[Value]) -> Reply {
    let shard = required("shard", &arguments[0], Value::oid);
    let report = inspect::views::shard_report(shard, advisor::candidates::rows_of(shard));
    Reply::Value(
        serde_json::to_string(&report)
            .expect("a report is plain data")
            .into(),
    )
}

pub fn explain(arguments: &[Value]) -> Reply {
    let relation = open(&arguments[0]);
    let predicate = input::parse(&relation, required("predicate", &arguments[1], Value::text));
    let inspection = inspect(&relation, &predicate);
    let mut lines = inspection.lines();
    let mut remark = |rows: Option<f64>, note: String| {
        lines.push(Line {
            rows,
            note,
            ..Line::default()
        })
    };
    if let Some(reason) = guard::why_not_used(0) {
        remark(None, format!("not used by the planner: {reason}"));
    }
    if let Some(reason) = inspect::why_bypassed(&relation, &predicate) {
        remark(
            None,
            format!("not used by the planner: {}", reason.describe()),
        );
    }
    if let Some(step) = preload::missing_step() {
        remark(
            None,
            format!("not used by other connections: the library is not preloaded. {step}"),
        );
    }
    remark(Some(inspection.rows()), "estimate".to_owned());
    let row = |(step, line): (usize, Line)| {
        let given = Some(line.given).filter(|given| !given.is_empty());
        row![
            step,
            line.relation,
            line.clauses,
            line.block,
            given,
            line.factor,
            line.rows,
            line.note
        ]
    };
    Reply::Rows((1..).zip(lines).map(row).collect())
}

pub fn evaluate(arguments: &[Value]) -> Reply {
    let relation = open(&arguments[0]);
    input::require_model(&relation);
    // Until the extension is updated, the function lacks this argument.
    let joins = arguments
        .get(4)
        .map_or(0, |joins| required("joins", joins, Value::int));
    if joins != 0 {
        if arguments[1] != Value::Null || arguments[3] != Value::Null {
            error::raise(
                INVALID_ARGUMENT,
                "joins cannot be used with predicates or true_counts",
                "Joins are drawn and counted.",
            );
        }
        return Reply::Rows(inspect::evaluate_joins(
            &relation,
            required("queries", &arguments[2], Value::int),
            joins,
        ));
    }
    let workload = match arguments[1].array() {
        Some(given) => {
            let text = |text| required("a predicate", text, Value::text).to_owned();
            Workload::Given(given.iter().map(text).collect())
        }
        None => Workload::Drawn(required("queries", &arguments[2], Value::int)),
    };
    let truths = arguments[3]
        .array()
        .map(|given| given_counts(given, arguments[1].array()));
    Reply::Rows(inspect::evaluate(&relation, workload, truths))
}

pub fn advise(arguments: &[Value]) -> Reply {
    Reply::Rows(advisor::advise(argument::min_rows(&arguments[0])))
}

pub fn estimate_query(arguments: &[Value]) -> Reply {
    Reply::Value(inspect::query::estimate(required("query", &arguments[0], Value::text)).into())
}

pub fn explain_query(arguments: &[Value]) -> Reply {
    Reply::Rows(inspect::query::explain(required(
        "query",
        &arguments[0],
        Value::text,
    )))
}

pub fn compare(arguments: &[Value]) -> Reply {
    let queries = required("queries", &arguments[0], Value::array).iter();
    let queries: Vec<&str> = queries
        .map(|query| required("a query", query, Value::text))
        .collect();
    // Until the extension is updated, the function lacks this argument.
    let timeout = arguments
        .get(2)
        .and_then(Value::text)
        .and_then(argument::timeout);
    Reply::Rows(inspect::compare(
        &queries,
        required("run", &arguments[1], Value::bool),
        timeout,
    ))
}

pub fn activity(_: &[Value]) -> Reply {
    Reply::Rows(inspect::views::activity())
}

pub fn links(_: &[Value]) -> Reply {
    Reply::Rows(inspect::views::links())
}

pub fn models(_: &[Value]) -> Reply {
    Reply::Rows(inspect::views::models())
}

pub fn columns(_: &[Value]) -> Reply {
    Reply::Rows(inspect::views::columns())
}

pub fn blocks(_: &[Value]) -> Reply {
    Reply::Rows(inspect::views::blocks())
}

fn open(argument: &Value) -> Relation {
    input::open(required("relation", argument, Value::oid))
}

fn given_counts(counts: &[Value], predicates: Option<&[Value]>) -> Vec<f64> {
    let predicates = predicates.map_or(0, <[Value]>::len);
    if counts.len() != predicates {
        let message = format!(
            "there are {} true counts for {predicates} predicates",
            counts.len()
        );
        error::raise(
            INVALID_ARGUMENT,
            message,
            "Give one for each predicate, or none.",
        );
    }
    counts
        .iter()
        .map(|count| required("a true count", count, Value::int) as f64)
        .collect()
}
