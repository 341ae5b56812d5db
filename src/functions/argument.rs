//! Reading the arguments of SQL functions.

use crate::error::{self, INVALID_ARGUMENT, NULL_ARGUMENT};
use crate::pg::value::Value;

/// An argument that has no meaning when it is NULL.
pub fn required<'a, T>(
    name: &str,
    value: &'a Value,
    read: impl FnOnce(&'a Value) -> Option<T>,
) -> T {
    read(value).unwrap_or_else(|| {
        error::raise(
            NULL_ARGUMENT,
            format!("{name} must not be null"),
            "Pass a value.",
        )
    })
}

pub fn min_rows(value: &Value) -> i64 {
    let min_rows = required("min_rows", value, Value::int);
    if min_rows < 0 {
        error::raise(
            INVALID_ARGUMENT,
            format!("min_rows {min_rows} is out of range"),
            "Use 0 or more.",
        );
    }
    min_rows
}
