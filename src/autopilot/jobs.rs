//! One refresh or training in the background. Each runs in a transaction of its own.

use std::time::Instant;

use super::courtesy::{Courtesy, GAVE_WAY};
use super::{activity, new_models, policy};
use crate::advisor::likely_links::Keys;
use crate::catalog::{Activity, Catalog, Notes, Remark};
use crate::error::PAST_LIMIT;
use crate::links::Links;
use crate::pg::relation::{Lock, Relation};
use crate::pg::subtransaction::Failure;
use crate::pg::{Oid, relation, subtransaction, transaction};
use crate::training::{Trainer, arguments, linking, refresh};
use crate::{error, settings, training};

/// Locks the table for its model, unless that means waiting.
fn open(oid: Oid) -> Option<Relation> {
    relation::try_lock(oid, Lock::Maintain).then(|| Relation::open(oid, Lock::Maintain))?
}

/// Runs a training politely, and records it. Returns its failure, unless it only gave way.
/// `train` returns the mode that it has used, which may be a greater one.
fn run(
    relation: &Relation,
    mode: &str,
    reason: &str,
    train: impl FnOnce(Trainer) -> &'static str,
) -> Option<Failure> {
    let (courtesy, started) = (Courtesy::start(), Instant::now());
    let trainer = Trainer {
        courtesy: Some(&|| courtesy.pause()),
    };
    let (mode, failure) = match subtransaction::attempt(|| train(trainer)) {
        Ok(used) => (used, None),
        Err(failure) => (mode, Some(failure)),
    };
    let (error, seconds) = (
        failure.as_ref().map(Failure::to_string),
        started.elapsed().as_secs_f64(),
    );
    activity::record(&Activity {
        relation: relation.oid(),
        seconds,
        mode,
        reason,
        error: error.as_deref(),
    });
    let name = relation::visible_name(relation.oid());
    let (done, what) = if mode == "train" {
        ("trained", "training")
    } else {
        ("refreshed", "refresh")
    };
    match error.as_deref() {
        None => error::log(format!("{done} the model of {name}")),
        Some(GAVE_WAY) => error::log(format!("canceled the {what} of {name}: {GAVE_WAY}")),
        Some(_) => return failure,
    }
    None
}

/// Fails the training that has just brought the worker's models over their cap.
fn check_cap(before: usize) {
    let (stored, cap) = (new_models::stored_bytes(), settings::auto_train_bytes());
    if stored > cap.max(before) {
        error::raise(
            PAST_LIMIT,
            format!("the models would take {stored} bytes, and code.auto_train_size is {cap}"),
            "Raise it.",
        );
    }
}

pub fn refresh_if_due(oid: Oid, links: &Links) {
    if Notes::open(Lock::Read).is_some_and(|notes| {
        notes
            .list(Some(oid))
            .iter()
            .any(|note| note.remark == Remark::Manual)
    }) {
        return;
    }
    let name = relation::visible_name(oid);
    // One relation's error must not keep the others from their turn.
    let due = subtransaction::attempt(|| policy::due(oid, links)).unwrap_or_else(|cause| {
        let hint = format!("Replace it with {}.", error::training_call(oid));
        error::warn(
            format!("could not check the model of {name}: {cause}"),
            hint,
        );
        None
    });
    let Some(((mode, reason), relation)) = due.and_then(|due| Some((due, open(oid)?))) else {
        return;
    };
    let Some(mut record) = Catalog::open(Lock::Read).and_then(|catalog| catalog.record(oid)) else {
        return;
    };
    let before = record
        .definition
        .is_automatic
        .then(new_models::stored_bytes);
    let failure = run(&relation, mode.name(), &reason, |trainer| {
        let used = refresh::refresh(&relation, mode, trainer);
        before.inspect(|&before| check_cap(before));
        used.name()
    });
    if let Some(cause) = failure {
        record.definition.failures += 1;
        record.definition.failed_at = transaction::now();
        let hint = format!(
            "It will be tried again in {} s.",
            policy::backoff(&record).as_secs()
        );
        error::warn(
            format!("could not refresh the model of {name}: {cause}"),
            hint,
        );
        Catalog::installed(Lock::Write).redefine(record);
    }
}

/// Declares the links that an untrained table's columns suggest.
pub fn link_if_likely(oid: Oid, keys: &Keys) {
    let (Some(notes), Some(relation)) = (Notes::open(Lock::Write), open(oid)) else {
        return;
    };
    let found = subtransaction::attempt(|| {
        new_models::links_to_declare(&relation, keys, &Links::leaving(&[oid]), &notes)
    });
    for link in found.unwrap_or_default() {
        linking::declare(&link);
        let reason = format!(
            "a column's name and values are those of the key of {}",
            relation::visible_name(link.domain.table)
        );
        activity::record(&Activity {
            relation: oid,
            seconds: 0.0,
            mode: "link",
            reason: &reason,
            error: None,
        });
    }
}

pub fn train_if_gainful(oid: Oid, links: &Links) {
    let (Some(notes), Some(relation)) = (Notes::open(Lock::Read), open(oid)) else {
        return;
    };
    // The user may have trained or dropped it since the tables were listed.
    if Catalog::installed(Lock::Read).record(oid).is_some()
        || new_models::is_left_alone(oid, &notes)
        || !relation.is_readable()
    {
        return;
    }
    let Some(room) = new_models::room() else {
        return;
    };
    let reason = match subtransaction::attempt(|| new_models::gain(&relation, links)) {
        Ok(Some(reason)) => reason,
        other => {
            let error = other.err().map(|cause| cause.to_string());
            let reason = "PostgreSQL's own estimates would do";
            return activity::record(&Activity {
                relation: oid,
                seconds: 0.0,
                mode: "skip",
                reason,
                error: error.as_deref(),
            });
        }
    };
    let failure = run(&relation, "train", &reason, |trainer| {
        training::train(&relation, arguments::plain(Some(room)), None, trainer);
        check_cap(0);
        "train"
    });
    if let Some(cause) = failure {
        error::warn(
            format!("could not train {}: {cause}", relation::visible_name(oid)),
            "It will be tried again later.",
        );
    }
}
