//! The SQL functions, as `sql/code.sql` declares them.

mod advise;
mod estimate;
mod evaluate;
mod manage;
mod sample;
mod views;

use crate::catalog::references;
use crate::error::{self, NULL_ARGUMENT};
use crate::pg::value::Value;
use crate::sql_functions;

sql_functions! {
    code_train: pg_finfo_code_train => manage::train,
    code_refresh: pg_finfo_code_refresh => manage::refresh,
    code_drop: pg_finfo_code_drop => manage::drop,
    code_allow_row_security: pg_finfo_code_allow_row_security => manage::allow_row_security,
    code_catalog_changed: pg_finfo_code_catalog_changed => manage::catalog_changed,
    code_estimate: pg_finfo_code_estimate => estimate::estimate,
    code_explain: pg_finfo_code_explain => estimate::explain,
    code_evaluate: pg_finfo_code_evaluate => evaluate::evaluate,
    code_advise: pg_finfo_code_advise => advise::advise,
    code_model_rows: pg_finfo_code_model_rows => views::models,
    code_column_rows: pg_finfo_code_column_rows => views::columns,
    code_block_rows: pg_finfo_code_block_rows => views::blocks,
    code_relation_ref_in: pg_finfo_code_relation_ref_in => references::relation_in,
    code_relation_ref_out: pg_finfo_code_relation_ref_out => references::relation_out,
    code_column_ref_in: pg_finfo_code_column_ref_in => references::column_in,
    code_column_ref_out: pg_finfo_code_column_ref_out => references::column_out,
}

/// An argument that has no meaning when it is NULL.
fn required<'a, T>(name: &str, value: &'a Value, read: impl FnOnce(&'a Value) -> Option<T>) -> T {
    read(value).unwrap_or_else(|| {
        error::raise(
            NULL_ARGUMENT,
            format!("{name} must not be null"),
            "Pass a value.",
        )
    })
}

/// To a multiple of `1 / scale`, so that it prints short.
fn rounded(value: f64, scale: f64) -> f64 {
    (value * scale).round() / scale
}
