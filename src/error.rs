//! The extension's errors and notices.

use pgrx::PgSqlErrorCode;

use crate::pg::errors::{Level, Report};
use crate::pg::predicate::Refusal;
use crate::pg::relation::{self, Relation};
use crate::pg::{Oid, text};

const NO_ERROR: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION;
pub const INVALID_ARGUMENT: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE;
pub const NULL_ARGUMENT: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED;
pub const SYNTAX: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_SYNTAX_ERROR;
pub const UNSUPPORTED: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED;
const UNDEFINED_TABLE: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE;
pub const UNDEFINED_COLUMN: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN;
pub const DUPLICATE_COLUMN: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_DUPLICATE_COLUMN;
const NO_MODEL: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT;
pub const DATATYPE_MISMATCH: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH;
pub const UNDEFINED_SCHEMA: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_INVALID_SCHEMA_NAME;
pub const WRONG_KIND: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE;
pub const WRONG_STATE: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;
pub const IN_USE: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_OBJECT_IN_USE;
pub const DENIED: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE;
pub const PAST_LIMIT: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED;
pub const NO_RESOURCES: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_INSUFFICIENT_RESOURCES;
pub const CANCELLED: PgSqlErrorCode = PgSqlErrorCode::ERRCODE_QUERY_CANCELED;

#[track_caller]
pub fn raise(code: PgSqlErrorCode, message: impl Into<String>, hint: impl Into<String>) -> ! {
    Report::new(code, message.into(), Some(hint.into())).raise()
}

#[track_caller]
pub fn warn(message: impl Into<String>, hint: impl Into<String>) {
    let code = PgSqlErrorCode::ERRCODE_WARNING;
    Report::new(code, message.into(), Some(hint.into())).emit(Level::Warning);
}

#[track_caller]
pub fn notice(message: impl Into<String>, hint: impl Into<String>) {
    Report::new(NO_ERROR, message.into(), Some(hint.into())).emit(Level::Notice);
}

/// Tells the client how a long command is going.
#[track_caller]
pub fn announce(message: String) {
    Report::new(NO_ERROR, message, None).emit(Level::Notice);
}

#[track_caller]
pub fn log(message: String) {
    Report::new(NO_ERROR, message, None).emit(Level::Log);
}

/// Refuses a user's SQL text that is too long to parse. `what` says what it is.
pub fn check_length(what: &str, sql: &str) {
    const MAX_BYTES: usize = 1 << 20;
    if sql.len() > MAX_BYTES {
        raise(
            PAST_LIMIT,
            format!("the {what} is {} bytes long", sql.len()),
            format!("The limit is {MAX_BYTES} bytes."),
        );
    }
}

pub fn refuse_expression(what: &str, sql: &str, refusal: Refusal) -> ! {
    let (code, fault) = match refusal {
        Refusal::NotOneExpression => (SYNTAX, "is not one expression"),
        Refusal::Subquery => (UNSUPPORTED, "contains a subquery"),
    };
    let hint = "Give one expression over the relation's columns, without WHERE.";
    raise(
        code,
        format!("{what} \"{}\" {fault}", text::abridged(sql)),
        hint,
    )
}

pub fn relation_is_gone(relation: Oid) -> ! {
    let message = format!("relation with OID {} does not exist", relation.to_u32());
    raise(UNDEFINED_TABLE, message, "It may have just been dropped.")
}

pub fn has_no_model(relation: &Relation) -> ! {
    let hint = format!("Train one with {}.", training_call(relation.oid()));
    raise(
        NO_MODEL,
        format!("\"{}\" has no model", relation.name()),
        hint,
    )
}

/// Ready to paste.
pub fn training_call(relation: Oid) -> String {
    let name = text::quote_literal(&relation::visible_name(relation));
    format!("SELECT code_train({name})")
}
