//! This backend's open models, and which model serves which table. Both follow the relation
//! cache's invalidations, so a commit or rollback anywhere reaches them.

pub mod shared_file;
mod stored;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustc_hash::{FxHashMap, FxHashSet};

pub use stored::{Column, Stored};

use crate::catalog::{Busy, Catalog};
use crate::error;
use crate::freshness::{self, Freshness};
use crate::pg::catalog_table::Version;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::{Attno, Oid, session, transaction, types};

/// How long the planner relies on a look at a table, and how much longer for each sibling.
const FRESH_FOR: Duration = Duration::from_secs(1);
const FRESH_FOR_EACH_MEMBER: Duration = Duration::from_millis(20);

/// The error says what is wrong with the model.
pub type Opened = Result<Rc<Stored>, String>;

/// A model as it serves one table: the relation that it was trained on, or a member of that.
pub struct Binding {
    pub stored: Rc<Stored>,
    pub relation: Oid,
    pub member: usize,
    /// The model's column for each of the table's.
    columns: FxHashMap<Attno, usize>,
    last_look: Cell<Option<Look>>,
}

#[derive(Clone, Copy)]
struct Look {
    freshness: Freshness,
    at: Instant,
    pages: u32,
    analyzes: u64,
}

#[derive(Default)]
struct Cache {
    models: FxHashMap<Oid, Option<Opened>>,
    bindings: FxHashMap<Oid, Option<Rc<Binding>>>,
    catalog: Option<Oid>,
    invalidations: u64,
    analyzes: u64,
    /// A model was invalidated since this backend last looked for leftover files.
    has_lost_model: bool,
    /// The broken models that this backend has warned of.
    warned: FxHashSet<(Oid, Version)>,
}

thread_local! {
    /// Never borrowed across a call into PostgreSQL, which could deliver an invalidation.
    static CACHE: RefCell<Cache> = RefCell::default();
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
                        |binding: &Rc<Binding>| binding.stored.record.relation == relation;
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

pub fn note_analyze() {
    CACHE.with_borrow_mut(|cache| cache.analyzes += 1);
}

/// Looks `relation` up in one of the cache's maps, or else loads it. What was loaded while an
/// invalidation arrived may be out of date, and is not kept.
fn remembered<T: Clone, E>(
    map: fn(&mut Cache) -> &mut FxHashMap<Oid, T>,
    relation: Oid,
    load: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let (known, before) =
        CACHE.with_borrow_mut(|c| (map(c).get(&relation).cloned(), c.invalidations));
    if let Some(known) = known {
        return Ok(known);
    }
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
    let load = || {
        CACHE.with_borrow_mut(|cache| cache.catalog = Some(catalog.oid()));
        let found = catalog.read(relation, |entry| (entry.version, Stored::open(entry)));
        // On a standby, no backend commits the removal of a model, so its readers clean up.
        let has_lost_model =
            CACHE.with_borrow_mut(|cache| std::mem::take(&mut cache.has_lost_model));
        if (has_lost_model || found.is_some()) && session::is_standby() {
            shared_file::remove_all_but(&catalog.relations());
        }
        if let Some((version, Err(reason))) = &found
            && CACHE.with_borrow_mut(|cache| cache.warned.insert((relation, *version)))
        {
            let name = relation::name(relation).unwrap_or_default();
            error::warn(
                format!("the model of \"{name}\" is not used: {reason}"),
                format!("Replace it with {}.", error::training_call(relation)),
            );
        }
        Ok::<_, std::convert::Infallible>(found.map(|(_, opened)| opened.map(Rc::new)))
    };
    let Ok(opened) = remembered(|cache| &mut cache.models, relation, load);
    opened
}

/// The model that holds a table's rows: its own, or else its nearest ancestor's.
pub fn binding(relation: Oid) -> Option<Rc<Binding>> {
    if types::is_built_in(relation) {
        return None;
    }
    let load = || -> Result<_, Busy> {
        let Some(catalog) = Catalog::peek()? else {
            return Ok(None);
        };
        let bind = |ancestor| Binding::new(model(&catalog, ancestor)?.ok()?, relation);
        Ok(relation::with_ancestors(relation)
            .into_iter()
            .find_map(bind)
            .map(Rc::new))
    };
    remembered(|cache| &mut cache.bindings, relation, load).ok()?
}

impl Binding {
    fn new(stored: Rc<Stored>, relation: Oid) -> Option<Self> {
        let member = stored
            .record
            .members
            .iter()
            .position(|&member| member == relation)?;
        let own_number = |(index, column): (usize, &Option<Column>)| {
            Some((
                column.as_ref()?.attribute.counterpart(relation)?.number,
                index,
            ))
        };
        Some(Self {
            columns: stored
                .columns
                .iter()
                .enumerate()
                .filter_map(own_number)
                .collect(),
            last_look: Cell::new(None),
            stored,
            relation,
            member,
        })
    }

    /// The model's column for one of the table's, and its place in the model.
    pub fn column(&self, number: Attno) -> Option<(usize, &Column)> {
        let index = *self.columns.get(&number)?;
        Some((index, self.stored.columns[index].as_ref()?))
    }

    /// The table's number for one of the model's columns.
    pub fn number(&self, column: usize) -> Option<Attno> {
        self.columns
            .iter()
            .find_map(|(&number, &index)| (index == column).then_some(number))
    }

    /// How the table, which now has `pages`, has changed. `None` if it could not be read.
    pub fn freshness(&self, pages: u32) -> Option<Freshness> {
        let analyzes = CACHE.with_borrow(|cache| cache.analyzes);
        let members = self.stored.record.members.len() as u32;
        let last = self.last_look.get();
        let is_recent = |look: &Look| {
            let tolerance = if look.freshness.changed > 0.0 {
                look.pages / 100
            } else {
                0
            };
            look.analyzes == analyzes
                && look.pages.abs_diff(pages) <= tolerance
                && look.at.elapsed() < FRESH_FOR + FRESH_FOR_EACH_MEMBER * members
        };
        if let Some(look) = last.filter(is_recent) {
            return Some(look.freshness);
        }
        // An unreadable page is the executor's to report, if the query ever gets to it.
        let measured = transaction::attempt(|| {
            let table = Relation::peek(self.relation, Lock::Read)?;
            Some(freshness::of_member(&self.stored, self.member, &table))
        });
        let Ok(Some(freshness)) = measured else {
            return last.map(|look| look.freshness);
        };
        let at = Instant::now();
        self.last_look.set(Some(Look {
            freshness,
            at,
            pages,
            analyzes,
        }));
        Some(freshness)
    }
}
