//! Reading the arguments of SQL functions.

use std::time::Duration;

use crate::error::{self, INVALID_ARGUMENT, NULL_ARGUMENT};
use crate::pg::value::Value;
use crate::pg::{spi, text};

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

/// `interval` is as its type prints it. `None` if it is longer than any clock can count.
pub fn timeout(interval: &str) -> Option<Duration> {
    let literal = text::quote_literal(interval);
    let rows = spi::select_in_catalog(&format!("SELECT date_part('epoch', {literal}::interval)"));
    let seconds = rows[0][0].float().unwrap_or(0.0);
    if seconds <= 0.0 {
        error::raise(
            INVALID_ARGUMENT,
            format!("timeout \"{interval}\" is out of range"),
            "Use a time above zero, or NULL for none.",
        );
    }
    Duration::try_from_secs_f64(seconds).ok()
}
