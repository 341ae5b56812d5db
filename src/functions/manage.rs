//! Functions that change models.

use std::time::Instant;

use super::argument;
use super::argument::required;
use super::sharded::Sharded;
use crate::advisor::candidates;
use crate::catalog::{self, ActivityLog, Catalog, Note, Notes, Remark, shared_file};
use crate::error::{self, DENIED};
use crate::inspect::shards::Shards;
use crate::inspect::views;
use crate::pg::call::Reply;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{security, text, transaction};
use crate::training::refresh::{self, Mode};
use crate::training::{self, Trainer, arguments, linking};
use crate::{links, preload};

/// The relation whose model a function changes.
enum Target {
    Local(Relation),
    Sharded(Sharded),
}

impl Target {
    fn open(arguments: &[Value], command: &std::ffi::CStr) -> Self {
        let oid = required("relation", &arguments[0], Value::oid);
        training::check_rights(oid, command);
        Sharded::open(oid).map_or_else(|| Self::Local(training::open(oid, command)), Self::Sharded)
    }

    fn relation(&self) -> &Relation {
        match self {
            Self::Local(relation) | Self::Sharded(Sharded { relation, .. }) => relation,
        }
    }

    fn model_row(&self) -> Reply {
        let oid = self.relation().oid();
        let summary = match self {
            Self::Local(_) => views::summary(&Catalog::installed(Lock::Read), oid),
            Self::Sharded(_) => Shards::of(oid).map(|shards| shards.summary()),
        };
        Reply::Row(summary.expect("the model was just stored").into_row(oid))
    }

    fn has_model(&self) -> bool {
        match self {
            Self::Local(relation) => Catalog::installed(Lock::Read)
                .record(relation.oid())
                .is_some(),
            Self::Sharded(sharded) => sharded.stored_arguments().is_some(),
        }
    }

    /// `values` are `code_train`'s arguments after the relation, or none. `function` is the one that the
    /// user has called.
    fn train(&self, values: &[Value], function: &str) {
        let (relation, started) = (self.relation(), Instant::now());
        let request = if values.is_empty() {
            arguments::plain(None)
        } else {
            arguments::parse(relation, values)
        };
        match self {
            Self::Local(_) => {
                training::train(relation, request, None, Trainer::USER);
                set_remark(relation, Remark::Dropped, false);
            }
            Self::Sharded(sharded) => sharded.train(values),
        }
        log(relation, started, "train", function);
    }

    fn refresh(&self, mode: Mode, function: &str) {
        let started = Instant::now();
        let used = match self {
            Self::Local(relation) => refresh::refresh(relation, mode, Trainer::USER),
            Self::Sharded(sharded) => {
                sharded.refresh(mode.name());
                mode
            }
        };
        log(self.relation(), started, used.name(), function);
    }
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
    let target = Target::open(arguments, c"code_train_all()");
    if target.has_model() {
        target.refresh(Mode::Full, "code_train_all");
    } else {
        target.train(&[], "code_train_all");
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
    let opened = Target::open(arguments, c"code_link()");
    let (columns, target) = (
        required("columns", &arguments[1], Value::array),
        required("target", &arguments[2], Value::oid),
    );
    let link = linking::parse(opened.relation(), columns, target, arguments[3].array());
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
    let opened = Target::open(arguments, c"code_unlink()");
    let (columns, target) = (
        required("columns", &arguments[1], Value::array),
        required("target", &arguments[2], Value::oid),
    );
    let removed = linking::remove(opened.relation(), columns, target);
    if let Target::Sharded(sharded) = &opened {
        removed.iter().for_each(|link| sharded.unlink(link));
    }
    Reply::Value((!removed.is_empty()).into())
}

pub fn allow_background(arguments: &[Value]) -> Reply {
    let allow = required("allow", &arguments[1], Value::bool);
    let relation = match Target::open(arguments, c"code_allow_background()") {
        Target::Local(relation) => relation,
        Target::Sharded(sharded) => {
            sharded.call_on_each("code_allow_background", &[allow.into()]);
            return Reply::Value(Value::Null);
        }
    };
    set_remark(&relation, Remark::Manual, !allow);
    if allow {
        set_remark(&relation, Remark::Dropped, false);
    }
    Reply::Value(Value::Null)
}

pub fn train(values: &[Value]) -> Reply {
    let target = Target::open(values, c"code_train()");
    target.train(&values[1..], "code_train");
    warn_unless_preloaded();
    target.model_row()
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
    let target = Target::open(arguments, c"code_refresh()");
    target.refresh(mode, "code_refresh");
    target.model_row()
}

pub fn drop(arguments: &[Value]) -> Reply {
    let relation = match Target::open(arguments, c"code_drop()") {
        Target::Local(relation) => relation,
        Target::Sharded(sharded) => return Reply::Value(sharded.drop().into()),
    };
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
    let target = Target::open(arguments, c"code_allow_row_security()");
    let relation = target.relation();
    if !security::has_rights_of(relation.owner()) {
        let message = format!("must be owner of \"{}\"", relation.name());
        error::raise(
            DENIED,
            message,
            "This widens what its policies let users learn.",
        );
    }
    if let Target::Sharded(sharded) = &target {
        sharded.call_on_each("code_allow_row_security", &[allow.into()]);
    } else {
        let mut record = refresh::required_record(relation);
        record.definition.under_row_security = allow;
        Catalog::installed(Lock::Write).redefine(record);
    }
    target.model_row()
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
