//! Background refresh. A launcher starts a worker in one database after another.

use std::time::Duration;

use super::policy::{backoff, due};
use crate::catalog::{Catalog, shared_file};
use crate::error::{self, IN_USE};
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::subtransaction::{self, Failure};
use crate::pg::worker::worker_entry;
use crate::pg::{Oid, session, transaction, worker};
use crate::settings;
use crate::training::refresh;

const GAVE_WAY: &str = "it is in another command's way";

worker_entry!(code_launcher_main => launch);
worker_entry!(code_worker_main => work);

pub fn register() {
    worker::register("code launcher", "code_launcher_main");
}

fn launch(_: Oid) {
    worker::connect(None);
    loop {
        worker::sleep(session::autovacuum_naptime());
        if !settings::AUTO_REFRESH.get() {
            continue;
        }
        for database in worker::transaction("listing databases", worker::databases) {
            if !worker::run_and_wait("code worker", "code_worker_main", database) {
                error::warn(
                    "no worker is free to refresh models",
                    "Raise max_worker_processes.",
                );
                break;
            }
        }
    }
}

fn work(database: Oid) {
    worker::connect(Some(database));
    let relations = worker::transaction("listing models", || {
        let catalog = Catalog::peek()
            .ok()
            .flatten()
            .filter(|_| settings::AUTO_REFRESH.get());
        let Some(catalog) = catalog else {
            return Vec::new();
        };
        let relations = catalog.relations();
        if relations
            .iter()
            .any(|&relation| relation::name(relation).is_none())
        {
            Catalog::installed(Lock::Write).remove_gone(relations.iter().copied());
        }
        shared_file::remove_all_but(&relations);
        relations
    });
    for relation in relations {
        worker::sleep(Duration::ZERO);
        let is_unwanted = worker::transaction("refreshing a model", || {
            let is_unwanted = !settings::AUTO_REFRESH.get() || worker::is_database_wanted();
            if !is_unwanted {
                // Waiting for a lock while holding others could make a user's DDL the victim.
                session::with_settings(&[(c"lock_timeout", c"200ms")], || refresh_if_due(relation));
            }
            is_unwanted
        });
        if is_unwanted {
            break;
        }
    }
}

fn refresh_if_due(oid: Oid) {
    // One relation's error must not keep the others from their turn.
    let mode = match subtransaction::attempt(|| due(oid)) {
        Ok(Some(mode)) => mode,
        Ok(None) => return,
        Err(cause) => {
            let name = relation::visible_name(oid);
            let hint = format!("Replace it with {}.", error::training_call(oid));
            return error::warn(
                format!("could not check the model of {name}: {cause}"),
                hint,
            );
        }
    };
    if !relation::try_lock(oid, Lock::Maintain) {
        return;
    }
    let (Some(relation), Some(catalog)) = (
        Relation::open(oid, Lock::Maintain),
        Catalog::open(Lock::Read),
    ) else {
        return;
    };
    let Some(mut record) = catalog.record(oid) else {
        return;
    };
    let name = relation::visible_name(oid);
    let courtesy = || {
        if worker::is_blocking_others() || worker::is_database_wanted() {
            error::raise(IN_USE, GAVE_WAY, "It will be tried again.");
        }
    };
    match subtransaction::attempt(|| refresh::refresh(&relation, mode, &courtesy)) {
        Ok(()) => error::log(format!("refreshed the model of {name}")),
        Err(Failure::Error(cause)) if cause == GAVE_WAY => {
            error::log(format!("canceled the refresh of {name}: {cause}"))
        }
        Err(cause) => {
            record.definition.failures += 1;
            record.definition.failed_at = transaction::now();
            let hint = format!(
                "It will be tried again in {} s.",
                backoff(&record).as_secs()
            );
            error::warn(
                format!("could not refresh the model of {name}: {cause}"),
                hint,
            );
            Catalog::installed(Lock::Write).redefine(record);
        }
    }
}
