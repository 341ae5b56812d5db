//! The guard's functions.

use code_verdict::Side;

use super::argument::required;
use crate::catalog::Choices;
use crate::error::{self, INVALID_ARGUMENT};
use crate::guard::view;
use crate::pg::call::Reply;
use crate::pg::value::Value;
use crate::pg::{text, transaction};
use crate::preload;

pub fn choose(arguments: &[Value]) -> Reply {
    let query_id = required("queryid", &arguments[0], Value::int);
    if query_id == 0 {
        error::raise(
            INVALID_ARGUMENT,
            "queryid 0 names no statement",
            "Take it from code_statements, pg_stat_statements or EXPLAIN (VERBOSE).",
        );
    }
    let side = arguments[1].text().map(|name| {
        Side::named(name).unwrap_or_else(|| {
            error::raise(
                INVALID_ARGUMENT,
                format!("plan \"{}\" is not known", text::abridged(name)),
                "Use 'code' or 'postgres', or NULL to undo a choice.",
            )
        })
    });
    transaction::require_writable(c"code_choose()");
    Choices::installed().set(query_id, side);
    if let Some(step) = preload::missing_step() {
        error::warn(
            "other connections will not follow this choice, because they do not load the library",
            step,
        );
    }
    Reply::Value(Value::Null)
}

pub fn rows(_: &[Value]) -> Reply {
    Reply::Rows(view::rows())
}

pub fn reset(_: &[Value]) -> Reply {
    view::reset();
    Reply::Value(Value::Null)
}
