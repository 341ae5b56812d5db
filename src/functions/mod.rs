//! The SQL functions, as `sql/code.sql` declares them.

mod argument;
mod manage;
mod report;
mod sharded;
mod statements;

use crate::catalog::references;
use crate::pg::call::sql_functions;

sql_functions! {
    code_train: pg_finfo_code_train => manage::train,
    code_refresh: pg_finfo_code_refresh => manage::refresh,
    code_drop: pg_finfo_code_drop => manage::drop,
    code_allow_row_security: pg_finfo_code_allow_row_security => manage::allow_row_security,
    code_allow_background: pg_finfo_code_allow_background => manage::allow_background,
    code_link: pg_finfo_code_link => manage::link,
    code_unlink: pg_finfo_code_unlink => manage::unlink,
    code_train_again: pg_finfo_code_train_again => manage::train_again,
    code_tables_to_train: pg_finfo_code_tables_to_train => manage::tables_to_train,
    code_catalog_changed: pg_finfo_code_catalog_changed => manage::catalog_changed,
    code_forget: pg_finfo_code_forget => manage::forget_dropped,
    code_estimate: pg_finfo_code_estimate => report::estimate,
    code_explain: pg_finfo_code_explain => report::explain,
    code_estimate_query: pg_finfo_code_estimate_query => report::estimate_query,
    code_explain_query: pg_finfo_code_explain_query => report::explain_query,
    code_compare: pg_finfo_code_compare => report::compare,
    code_choose: pg_finfo_code_choose => statements::choose,
    code_statement_rows: pg_finfo_code_statement_rows => statements::rows,
    code_statements_reset: pg_finfo_code_statements_reset => statements::reset,
    code_link_rows: pg_finfo_code_link_rows => report::links,
    code_evaluate: pg_finfo_code_evaluate => report::evaluate,
    code_advise: pg_finfo_code_advise => report::advise,
    code_model_rows: pg_finfo_code_model_rows => report::models,
    code_column_rows: pg_finfo_code_column_rows => report::columns,
    code_block_rows: pg_finfo_code_block_rows => report::blocks,
    code_activity_rows: pg_finfo_code_activity_rows => report::activity,
    code_shard_report: pg_finfo_code_shard_report => report::shard,
    code_relation_ref_in: pg_finfo_code_relation_ref_in => references::relation_in,
    code_relation_ref_out: pg_finfo_code_relation_ref_out => references::relation_out,
    code_column_ref_in: pg_finfo_code_column_ref_in => references::column_in,
    code_column_ref_out: pg_finfo_code_column_ref_out => references::column_out,
}
