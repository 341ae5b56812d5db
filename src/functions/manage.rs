//! Functions that change models.

use super::argument::required;
use crate::catalog::{self, Catalog, shared_file};
use crate::error::{self, DENIED};
use crate::inspect::views;
use crate::pg::call::Reply;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::value::Value;
use crate::pg::{security, transaction};
use crate::preload;
use crate::training::refresh::{self, Mode};
use crate::training::{self, arguments};

fn open(arguments: &[Value], command: &std::ffi::CStr) -> Relation {
    training::open(required("relation", &arguments[0], Value::oid), command)
}

fn model_row(relation: &Relation) -> Reply {
    let row = views::model_row(&Catalog::installed(Lock::Read), relation.oid());
    Reply::Row(row.expect("the model was just stored"))
}

pub fn train(values: &[Value]) -> Reply {
    let relation = open(values, c"code_train()");
    training::train(
        &relation,
        &arguments::parse(&relation, &values[1..]),
        None,
        &|| {},
    );
    if let Some(step) = preload::missing_step() {
        error::warn(
            "other connections will not use this model, because they do not load the library",
            step,
        );
    }
    model_row(&relation)
}

pub fn refresh(arguments: &[Value]) -> Reply {
    let mode = Mode::parse(arguments[1].text().unwrap_or("auto"));
    let relation = open(arguments, c"code_refresh()");
    refresh::refresh(&relation, mode, &|| {});
    model_row(&relation)
}

pub fn drop(arguments: &[Value]) -> Reply {
    let relation = open(arguments, c"code_drop()");
    Reply::Value(
        Catalog::installed(Lock::Write)
            .remove(relation.oid())
            .into(),
    )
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
