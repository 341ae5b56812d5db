//! Functions that change models.

use std::time::Instant;

use super::argument;
use super::argument::required;
use crate::advisor::candidates;
use crate::catalog::{self, ActivityLog, Catalog, Note, Notes, Remark, shared_file};
use crate::error::{self, DENIED};
use crate::inspect::views;
use crate::pg::call::Reply;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{security, text, transaction};
use crate::training::refresh::{self, Mode};
use crate::training::{self, Request, Trainer, arguments, linking};
use crate::{links, preload};

fn open(arguments: &[Value], command: &std::ffi::CStr) -> Relation {
    training::open(required("relation", &arguments[0], Value::oid), command)
}

fn model_row(relation: &Relation) -> Reply {
    let row = views::model_row(&Catalog::installed(Lock::Read), relation.oid());
    Reply::Row(row.expect("the model was just stored"))
}

/// `function` is the one that the user has called.
fn train_as_user(relation: &Relation, request: Request, function: &str) {
    let started = Instant::now();
    training::train(relation, request, None, Trainer::USER);
    set_remark(relation, Remark::Dropped, false);
    log(relation, started, "train", function);
}

fn refresh_as_user(relation: &Relation, mode: Mode, function: &str) {
    let started = Instant::now();
    let used = refresh::refresh(relation, mode, Trainer::USER);
    log(relation, started, used.name(), function);
}

fn log(relation: &Relation, started: Instant, mode: &str, function: &str) {
    if let Some(log) = ActivityLog::open(Lock::Write) {
        log.add_by_hand(
            relation.oid(),
            started.elapsed().as_secs_f64(),
            mode,
            function,
        );
    }
}

/// Until the extension is updated there is no place for it, and no worker that would ask.
fn set_remark(relation: &Relation, remark: Remark, is_set: bool) {
    if let Some(notes) = Notes::open(Lock::Write) {
        notes.remove(relation.oid(), |note| note.remark == remark);
        if is_set && !relation.is_temporary() {
            notes.add(&Note::new(relation.oid(), remark), Vec::new());
        }
    }
}

/// For `code_train_all`: trains a table with its model's arguments, or with none.
pub fn train_again(arguments: &[Value]) -> Reply {
    let relation = open(arguments, c"code_train_all()");
    match Catalog::installed(Lock::Read).record(relation.oid()) {
        Some(_) => refresh_as_user(&relation, Mode::Full, "code_train_all"),
        None => train_as_user(&relation, arguments::plain(None), "code_train_all"),
    }
    Reply::Value(Value::Null)
}

pub fn tables_to_train(arguments: &[Value]) -> Reply {
    transaction::require_writable(c"code_train_all()");
    let schemas: Option<Vec<&str>> = arguments[0].array().map(|names| {
        names
            .iter()
            .map(|name| required("a schema", name, Value::text))
            .collect()
    });
    let tables = candidates::to_train(schemas.as_deref(), argument::min_rows(&arguments[1]) as f64);
    if !tables.is_empty() {
        warn_unless_preloaded();
    }
    Reply::Value(tables.into())
}

pub fn link(arguments: &[Value]) -> Reply {
    let relation = open(arguments, c"code_link()");
    let (columns, target) = (
        required("columns", &arguments[1], Value::array),
        required("target", &arguments[2], Value::oid),
    );
    let link = linking::parse(&relation, columns, target, arguments[3].array());
    linking::declare(&link);
    let catalog = Catalog::installed(Lock::Read);
    for (table, end) in link.ends() {
        if catalog
            .record(table)
            .is_some_and(|record| links::generations(&record, &end).is_empty())
        {
            let name = relation::visible_name(table);
            error::notice(
                format!("the model of {name} does not know this link yet"),
                format!("Run SELECT code_refresh({}).", text::quote_literal(&name)),
            );
        }
    }
    Reply::Value(Value::Null)
}

pub fn unlink(arguments: &[Value]) -> Reply {
    let relation = open(arguments, c"code_unlink()");
    let (columns, target) = (
        required("columns", &arguments[1], Value::array),
        required("target", &arguments[2], Value::oid),
    );
    Reply::Value(linking::remove(&relation, columns, target).into())
}

pub fn allow_background(arguments: &[Value]) -> Reply {
    let allow = required("allow", &arguments[1], Value::bool);
    let relation = open(arguments, c"code_allow_background()");
    set_remark(&relation, Remark::Manual, !allow);
    if allow {
        set_remark(&relation, Remark::Dropped, false);
    }
    Reply::Value(Value::Null)
}

pub fn train(values: &[Value]) -> Reply {
    let relation = open(values, c"code_train()");
    train_as_user(
        &relation,
        arguments::parse(&relation, &values[1..]),
        "code_train",
    );
    warn_unless_preloaded();
    model_row(&relation)
}

fn warn_unless_preloaded() {
    if let Some(step) = preload::missing_step() {
        error::warn(
            "other connections will not use this model, because they do not load the library",
            step,
        );
    }
}

pub fn refresh(arguments: &[Value]) -> Reply {
    let mode = Mode::parse(arguments[1].text().unwrap_or("auto"));
    let relation = open(arguments, c"code_refresh()");
    refresh_as_user(&relation, mode, "code_refresh");
    model_row(&relation)
}

pub fn drop(arguments: &[Value]) -> Reply {
    let relation = open(arguments, c"code_drop()");
    let catalog = Catalog::installed(Lock::Write);
    let record = catalog.record(relation.oid());
    let had_model = catalog.remove(relation.oid());
    if had_model {
        set_remark(&relation, Remark::Dropped, true);
    }
    record.inspect(training::remove_unused_classes);
    Reply::Value(had_model.into())
}

pub fn allow_row_security(arguments: &[Value]) -> Reply {
    let allow = required("allow", &arguments[1], Value::bool);
    let relation = open(arguments, c"code_allow_row_security()");
    if !security::has_rights_of(relation.owner()) {
        let message = format!("must be owner of \"{}\"", relation.name());
        error::raise(
            DENIED,
            message,
            "This widens what its policies let users learn.",
        );
    }
    let mut record = refresh::required_record(&relation);
    record.definition.under_row_security = allow;
    Catalog::installed(Lock::Write).redefine(record);
    model_row(&relation)
}

/// The trigger for rows that SQL writes, as a restore or a subscription does.
pub fn catalog_changed(rows: &[Value]) -> Reply {
    for row in rows.iter().filter_map(Value::array) {
        catalog::announce(|column| row[column].clone());
    }
    // A trigger on the whole statement is not told which rows have changed.
    if rows.is_empty() {
        relation::invalidate_all();
        transaction::advance();
        shared_file::remove_all_but(&Catalog::installed(Lock::Read).relations());
    }
    Reply::Value(Value::Null)
}

/// For the event trigger, whose own snapshot may be too old to see or delete a model.
pub fn forget_dropped(arguments: &[Value]) -> Reply {
    let dropped = arguments[0].array().unwrap_or_default();
    Catalog::installed(Lock::Write).remove_gone(dropped.iter().filter_map(Value::oid));
    Reply::Value(Value::Null)
}
