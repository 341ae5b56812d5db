//! `code_catalog.models`, which holds a row for each model.

use rustc_hash::FxHashSet;

use super::activity::ActivityLog;
use super::notes::{Notes, Remark};
use super::record::{DEFINITION, MEMBERS, MODEL, RELATION, Record, TRAINED_AT};
use super::shared_file::{self, SharedModel};
use super::table::{self, Busy, CatalogTable};
use super::trailer::{Origin, Source};
use crate::pg::hooks::Dropped;
use crate::pg::local::backend_local;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::sys_scan::{self, SysScan, Tuple, Version};
use crate::pg::value::Value;
use crate::pg::{Oid, transaction};

/// The pages of the catalog that one training or one opened model may read, on average, to find
/// what others have left behind.
const SWEPT_PAGES: u32 = 8;
/// The most that one transaction removes, since each takes a lock until its end.
const MAX_ORPHANS: usize = 64;

backend_local! {
    /// Temporary tables that this backend has trained. No event trigger fires when they expire.
    static TEMPORARY: FxHashSet<Oid>
}

/// A row as it was found. The record is `None` if it cannot be read.
pub struct Entry<'a> {
    pub record: Option<Record>,
    pub version: Version,
    /// The model's file, if it was looked for and holds this version.
    pub shared: Option<SharedModel>,
    tuple: Tuple<'a>,
}

impl<'a> Entry<'a> {
    fn of(tuple: Tuple<'a>, shared: Option<SharedModel>) -> Self {
        Self {
            shared,
            record: Record::parse(&tuple),
            version: tuple.version(),
            tuple,
        }
    }

    pub fn with_model<R>(&self, read: impl FnOnce(&[u8]) -> R) -> R {
        self.tuple.with_bytes(MODEL, read)
    }

    /// Writes the model's file, once the bytes are committed and have been checked.
    pub fn publish(&self, model: &[u8]) -> Option<SharedModel> {
        SharedModel::publish(origin_of_model(&self.tuple)?, model)
    }
}

fn origin_of_model(tuple: &Tuple) -> Option<Origin> {
    let source = match tuple.toast_id(MODEL) {
        Some(toast_id) => Source::Training {
            toast_id,
            trained_at: tuple.value(TRAINED_AT).int()?,
        },
        None => Source::Row(tuple.version()),
    };
    Some(Origin {
        relation: tuple.value(RELATION).oid()?,
        source,
    })
}

pub struct Catalog(CatalogTable);

impl Catalog {
    /// `None` if the extension is not installed in this database.
    pub fn open(lock: Lock) -> Option<Self> {
        CatalogTable::open("models", lock).map(Self)
    }

    /// For the planner, which must not wait and should hold no lock afterwards.
    pub fn peek() -> Result<Option<Self>, Busy> {
        Self::peek_at_rows()?
            .map(|rows| rows.0.with_parts(table::peek).map(Self))
            .transpose()
    }

    /// Like [`Catalog::peek`], but only for [`Catalog::read_without_waiting`].
    pub fn peek_at_rows() -> Result<Option<Self>, Busy> {
        Ok(CatalogTable::peek("models")?.map(Self))
    }

    /// For the SQL functions, which exist only beside it.
    pub fn installed(lock: Lock) -> Self {
        Self::open(lock).expect("the extension's catalog exists")
    }

    pub fn oid(&self) -> Oid {
        self.0.table.oid()
    }

    fn rows_of(&self, relation: Oid) -> SysScan<'_> {
        self.0.rows(Some(relation))
    }

    /// The relations that have a row, some of which may be gone.
    pub fn relations(&self) -> Vec<Oid> {
        self.0.relations()
    }

    pub fn read<R>(&self, relation: Oid, read: impl FnOnce(Entry) -> R) -> Option<R> {
        Some(read(Entry::of(self.rows_of(relation).next()?, None)))
    }

    /// Most connections find the model in its shared file, and need not open the TOAST table.
    pub fn read_without_waiting<R>(
        &self,
        relation: Oid,
        read: impl FnOnce(Entry) -> R,
    ) -> Result<Option<R>, Busy> {
        let index = self.0.peek_at_index()?;
        let mut scan = self.0.rows_by(index.as_ref(), Some(relation));
        let Some(tuple) = scan.next() else {
            return Ok(None);
        };
        let shared = origin_of_model(&tuple).and_then(SharedModel::map);
        let needs_toast =
            shared.is_none() || (0..MODEL).any(|column| tuple.is_stored_apart(column));
        let _toast = needs_toast.then(|| self.0.toast(table::peek)).transpose()?;
        Ok(Some(read(Entry::of(tuple, shared))))
    }

    pub fn record(&self, relation: Oid) -> Option<Record> {
        self.read(relation, |entry| entry.record).flatten()
    }

    /// Replaces the relation's model. The caller holds [`Lock::Maintain`] on it.
    pub fn store(&self, relation: &Relation, record: Record, model: Vec<u8>) {
        self.remove(relation.oid());
        record
            .members
            .iter()
            .copied()
            .for_each(relation::invalidate);
        sys_scan::insert(&self.0.table, &record.to_row(), model);
        if relation.is_temporary() {
            TEMPORARY.with_borrow_mut(|tables| tables.insert(relation.oid()));
        }
        relation::invalidate(relation.oid());
        transaction::advance();
    }

    /// Rewrites a model's definition and members. The caller holds [`Lock::Maintain`] on the relation.
    pub fn redefine(&self, record: Record) {
        if let Some(tuple) = self.rows_of(record.relation).next() {
            let row = record.to_row();
            tuple.update(&[DEFINITION, MEMBERS].map(|column| (column, &row[column])));
            announce_definition(|column| tuple.value(column));
            // A new member may be known to have no model.
            let present = record.members.iter().copied();
            present.for_each(relation::invalidate);
        }
        transaction::advance();
    }

    /// Returns whether the relation had a model.
    pub fn remove(&self, relation: Oid) -> bool {
        let mut found = false;
        let mut scan = self.rows_of(relation);
        while let Some(tuple) = scan.next() {
            tuple.delete();
            announce(|column| tuple.value(column));
            found = true;
        }
        drop(scan);
        transaction::advance();
        if found && let Some(notes) = Notes::open(Lock::Write) {
            notes.remove(relation, |note| note.remark == Remark::Segment);
        }
        found
    }

    /// Removes the models of those of `relations` that no longer exist.
    pub fn remove_gone(&self, relations: impl IntoIterator<Item = Oid>) {
        for relation in relations
            .into_iter()
            .filter(|&oid| relation::name(oid).is_none())
        {
            // Whoever gets the lock on the absent relation removes its row.
            if relation::try_lock(relation, Lock::Maintain) {
                self.remove(relation);
                Notes::forget(relation);
                ActivityLog::forget(relation);
            }
        }
    }

    /// Whether to look for leftovers now, which means reading the whole catalog. In a large one
    /// that is done so seldom that the mean cost stays that of a small one.
    pub fn is_sweep_due(&self) -> bool {
        let pages = self.0.table.pages();
        pages <= SWEPT_PAGES
            || fastrand::Rng::with_seed(transaction::now() as u64).u32(..pages) < SWEPT_PAGES
    }

    /// Removes rows and files that a crash or a partial restore left without a relation.
    pub fn remove_orphans(&self) {
        let mut orphans = self.relations();
        orphans.extend(Notes::open(Lock::Read).map_or_else(Vec::new, |notes| notes.relations()));
        if let Some(log) = ActivityLog::open(Lock::Read) {
            orphans.extend(log.relations_trained_by_hand());
        }
        orphans.retain(|&relation| relation::name(relation).is_none());
        self.remove_gone(orphans.into_iter().take(MAX_ORPHANS));
        shared_file::remove_all_but(&self.relations());
    }
}

/// Tells every backend that a row is changing, and gives up its shared files.
pub fn announce(value_of: impl Fn(usize) -> Value) {
    if let Some(relation) = value_of(RELATION).oid() {
        shared_file::remove_model_at_commit(relation);
    }
    announce_definition(value_of);
}

/// The same, where the trained bytes stay, and so does their file.
fn announce_definition(value_of: impl Fn(usize) -> Value) {
    let members = value_of(MEMBERS);
    let members: Vec<Oid> = (members.array().unwrap_or_default().iter())
        .filter_map(Value::oid)
        .collect();
    members.iter().copied().for_each(relation::invalidate);
    if let Some(relation) = value_of(RELATION).oid() {
        relation::invalidate(relation);
        shared_file::remove_companions_at_commit(relation, members);
    }
}

/// Removes what a dropped object leaves where no event trigger sees it.
pub fn clean_up(dropped: Dropped) {
    match dropped {
        Dropped::Extension => shared_file::remove_all_but(&[]),
        Dropped::Relation(relation) => {
            if TEMPORARY.with_borrow(|tables| tables.contains(&relation))
                && let Some(catalog) = Catalog::open(Lock::Write)
            {
                catalog.remove(relation);
                Notes::forget(relation);
                ActivityLog::forget(relation);
            }
        }
    }
}
