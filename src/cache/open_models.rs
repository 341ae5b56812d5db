//! This backend's open models, and which model serves which table. Both follow the relation
//! cache's invalidations, so a commit or rollback anywhere reaches them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::{FxHashMap, FxHashSet};

use super::binding::Binding;
use super::loaded_model::LoadedModel;
use crate::catalog::{Busy, Catalog, Notes, shared_file};
use crate::error;
use crate::pg::local::backend_local;
use crate::pg::subtransaction::{self, Failure};
use crate::pg::sys_scan::Version;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, inheritance, relation, session, types};

/// Checking the largest model takes about a second.
const MAX_LOAD_TIME: Duration = Duration::from_secs(30);

/// The error says what is wrong with the model.
pub type Opened = Result<Rc<LoadedModel>, String>;

#[derive(Default)]
struct Cache {
    models: FxHashMap<Oid, Option<Opened>>,
    bindings: FxHashMap<Oid, Option<Rc<Binding>>>,
    catalog: Option<Oid>,
    invalidations: u64,

    /// A model was invalidated since this backend last looked for leftover files.
    has_lost_model: bool,
    /// The broken models that this backend has warned of.
    warned: FxHashSet<(Oid, Option<Version>)>,
}

backend_local! {
    /// Never borrowed across a call into PostgreSQL, which could deliver an invalidation.
    static CACHE: Cache
}

pub fn invalidate(relation: Option<Oid>) {
    CACHE.with_borrow_mut(|cache| {
        cache.invalidations += 1;
        match relation.filter(|&relation| Some(relation) != cache.catalog) {
            Some(relation) => {
                cache.bindings.remove(&relation);
                if let Some(Some(_)) = cache.models.remove(&relation) {
                    cache.has_lost_model = true;
                    let is_served =
                        |binding: &Rc<Binding>| binding.loaded.record.relation == relation;
                    cache
                        .bindings
                        .retain(|_, binding| binding.as_ref().is_some_and(|b| !is_served(b)));
                }
            }
            None => {
                cache.has_lost_model |= cache.models.values().any(Option::is_some);
                cache.models.clear();
                cache.bindings.clear();
            }
        }
    });
}

/// Looks `relation` up in one of the cache's maps, or else loads it, as it does if the file of the
/// model that it finds has changed. What was loaded while an invalidation arrived may be out of
/// date, and is not kept.
fn remembered<T: Clone, E>(
    map: fn(&mut Cache) -> &mut FxHashMap<Oid, T>,
    model_in: fn(&T) -> Option<&LoadedModel>,
    relation: Oid,
    load: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    if let Some(known) = CACHE.with_borrow_mut(|cache| map(cache).get(&relation).cloned()) {
        match model_in(&known) {
            Some(model) if !model.is_intact() => invalidate(Some(model.record.relation)),
            _ => return Ok(known),
        }
    }
    let before = CACHE.with_borrow(|cache| cache.invalidations);
    let loaded = load()?;
    CACHE.with_borrow_mut(|cache| {
        if cache.invalidations == before {
            map(cache).insert(relation, loaded.clone());
        }
    });
    Ok(loaded)
}

/// The model that was trained on `relation` itself.
pub fn model(catalog: &Catalog, relation: Oid) -> Option<Opened> {
    try_model(catalog, relation)
        .unwrap_or_else(|Busy| Some(Err("it cannot be read now".to_owned())))
}

fn try_model(catalog: &Catalog, relation: Oid) -> Result<Option<Opened>, Busy> {
    remembered(
        |cache| &mut cache.models,
        |opened| opened.as_ref()?.as_deref().ok(),
        relation,
        || load(catalog, relation),
    )
}

/// Whatever goes wrong here costs one warning, and never the user's query.
fn load(catalog: &Catalog, relation: Oid) -> Result<Option<Opened>, Busy> {
    let has_lost_model = CACHE.with_borrow_mut(|cache| {
        cache.catalog = Some(catalog.oid());
        std::mem::take(&mut cache.has_lost_model)
    });
    let mut version = None;
    let attempted = subtransaction::attempt_within(&TimeAllowance::new(MAX_LOAD_TIME), || {
        let (mut lacked_file, is_locked) = (false, Cell::new(false));
        let read_appended = |id: i64| {
            let notes = Notes::peek().inspect_err(|Busy| is_locked.set(true));
            notes.ok()??.with_bytes(relation, id, <[u8]>::to_vec)
        };
        let found = catalog.read_without_waiting(relation, |entry| {
            version = Some(entry.version);
            lacked_file = entry.shared.is_none();
            LoadedModel::open(entry, &read_appended).map(Rc::new)
        })?;
        // A segment is missing too if a refresh has replaced it since the model's row was read.
        let present_version = || catalog.read_without_waiting(relation, |entry| entry.version);
        if matches!(found, Some(Err(_))) && (is_locked.get() || present_version()? != version) {
            return Err(Busy);
        }
        // A missing file may mean that the server has restarted. And on a standby, no backend
        // commits the removal of a model. In both cases its readers clean up.
        let may_have_leftovers =
            lacked_file || ((has_lost_model || found.is_some()) && session::is_standby());
        if may_have_leftovers && catalog.is_sweep_due() {
            shared_file::remove_all_but(&catalog.relations());
        }
        Ok(found)
    });
    let found = match attempted {
        Ok(found) => found?,
        Err(Failure::Error(message)) => Some(Err(message)),
        Err(Failure::OutOfTime | Failure::Parallel) => return Err(Busy),
    };
    // If not even the row could be found, the catalog is at fault, for every relation alike.
    let subject = (version.map_or(catalog.oid(), |_| relation), version);
    if let Some(Err(reason)) = &found
        && CACHE.with_borrow_mut(|cache| cache.warned.insert(subject))
    {
        let name = relation::name(relation).unwrap_or_default();
        match version {
            Some(_) => error::warn(
                format!("the model of \"{name}\" is not used: {reason}"),
                format!("Replace it with {}.", error::training_call(relation)),
            ),
            None => error::warn(
                format!("no model is used, because their catalog cannot be read: {reason}"),
                "Try REINDEX TABLE code_catalog.models.",
            ),
        }
    }
    Ok(found)
}

/// False if it is known, without reading anything, that no model serves the table.
pub fn may_have_model(relation: Oid) -> bool {
    !types::is_built_in(relation)
        && CACHE.with_borrow(|cache| !matches!(cache.bindings.get(&relation), Some(None)))
}

/// The model that holds a table's rows: its own, or else its nearest ancestor's.
pub fn binding(relation: Oid) -> Option<Rc<Binding>> {
    if types::is_built_in(relation) {
        return None;
    }
    let load = || -> Result<_, Busy> {
        let Some(catalog) = Catalog::peek_at_rows()? else {
            return Ok(None);
        };
        let above = std::iter::once_with(|| inheritance::with_ancestors(relation))
            .flatten()
            .skip(1);
        for ancestor in std::iter::once(relation).chain(above) {
            if let Some(Ok(loaded)) = try_model(&catalog, ancestor)?
                && let Some(binding) = Binding::new(loaded, relation)
            {
                return Ok(Some(Rc::new(binding)));
            }
        }
        Ok(None)
    };
    remembered(
        |cache| &mut cache.bindings,
        |binding| Some(&binding.as_ref()?.loaded),
        relation,
        load,
    )
    .ok()?
}
