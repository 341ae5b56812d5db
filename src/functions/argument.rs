//! Reading the arguments of SQL functions.

use crate::error::{self, NULL_ARGUMENT};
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
