//! The background processes. A launcher starts a worker in one database after another.

use std::time::Duration;

use pgrx::GucSetting;
use rustc_hash::FxHashSet;

use super::{activity, jobs, new_models};
use crate::advisor::candidates;
use crate::advisor::likely_links::Keys;
use crate::catalog::{Catalog, Notes, shared_file};
use crate::error::{self};
use crate::links::Links;
use crate::pg::relation::{self, Lock};
use crate::pg::worker::worker_entry;
use crate::pg::{Oid, session, worker};
use crate::settings;

worker_entry!(code_launcher_main => launch);
worker_entry!(code_worker_main => work);

pub fn register() {
    worker::register("code launcher", "code_launcher_main");
}

fn launch(_: Oid) {
    worker::connect(None);
    loop {
        worker::sleep(session::autovacuum_naptime());
        // Each database may have settings of its own, which only its worker can read.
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
    let Some((modelled, links)) = worker::transaction("listing models", list_models) else {
        return;
    };
    each(
        &modelled,
        "refreshing a model",
        &settings::AUTO_REFRESH,
        |table| jobs::refresh_if_due(table, &links),
    );
    if !settings::AUTO_TRAIN.get() {
        return;
    }
    let modelled: FxHashSet<Oid> = modelled.into_iter().collect();
    let listed = worker::transaction("listing tables", || {
        let notes = Notes::open(Lock::Read)?;
        let (large, resting) = (new_models::large_tables(), activity::resting());
        let is_new = |table: &Oid| {
            !modelled.contains(table)
                && !resting.contains(table)
                && !new_models::is_left_alone(*table, &notes)
        };
        let new: Vec<Oid> = large.iter().copied().filter(is_new).collect();
        Some((Keys::read(), large, new, resting))
    });
    let Some((keys, large, new, resting)) = listed else {
        return;
    };
    // Links come first, so that the first training of each table learns them.
    each(&new, "looking for links", &settings::AUTO_TRAIN, |table| {
        jobs::link_if_likely(table, &keys)
    });
    let links = worker::transaction("listing links", Links::read);
    let mut tables = candidates::with_linked(large, &links);
    tables.retain(|table| !modelled.contains(table) && !resting.contains(table));
    each(
        &tables,
        "training a model",
        &settings::AUTO_TRAIN,
        |table| jobs::train_if_gainful(table, &links),
    );
}

/// The relations that have a model, once those of dropped ones are removed. `None` if there is
/// nothing to do in this database.
fn list_models() -> Option<(Vec<Oid>, Links)> {
    let catalog = Catalog::peek().ok()??;
    if !settings::AUTO_REFRESH.get() && !settings::AUTO_TRAIN.get() {
        return None;
    }
    let relations = catalog.relations();
    if relations
        .iter()
        .any(|&relation| relation::name(relation).is_none())
    {
        Catalog::installed(Lock::Write).remove_orphans();
    }
    shared_file::remove_all_but(&relations);
    Some((relations, Links::read()))
}

/// Does a job for each table, as long as `setting` is on and nobody wants the database.
fn each(tables: &[Oid], activity: &str, setting: &GucSetting<bool>, job: impl Fn(Oid)) {
    for &table in tables {
        worker::sleep(Duration::ZERO);
        let goes_on = worker::transaction(activity, || {
            let goes_on = setting.get() && !worker::is_database_wanted();
            if goes_on && Catalog::peek().is_ok_and(|catalog| catalog.is_some()) {
                // Waiting for a lock while holding others could make a user's DDL the victim.
                session::with_settings(&[(c"lock_timeout", c"200ms")], || job(table));
            }
            goes_on
        });
        if !goes_on {
            break;
        }
    }
}
