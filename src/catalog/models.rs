//! `code_catalog.models`, which holds a row for each model.

use std::cell::RefCell;

use super::record::{self, DEFINITION, MODEL, RELATION, Record};
use super::shared_file;
use crate::pg::hooks::Dropped;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::sys_scan::{self, SysScan, Tuple, Version};
use crate::pg::{Attno, Oid, session, transaction};

const SCHEMA: &str = "code_catalog";

thread_local! {
    /// Temporary tables that this backend has trained. No event trigger fires when they expire.
    static TEMPORARY: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

/// A row as it was found. The record is `None` if it cannot be read.
pub struct Entry<'a> {
    pub record: Option<Record>,
    pub version: Version,
    tuple: Tuple<'a>,
}

impl Entry<'_> {
    pub fn with_model<R>(&self, read: impl FnOnce(&[u8]) -> R) -> R {
        self.tuple.with_bytes(MODEL, read)
    }
}

/// The catalog is locked by someone else, and the caller chose not to wait.
pub struct Busy;

pub struct Catalog {
    table: Relation,
    index: Oid,
}

impl Catalog {
    /// `None` if the extension is not installed in this database.
    pub fn open(lock: Lock) -> Option<Self> {
        let (table, index) = Self::find()?;
        Relation::open(table, lock).map(|table| Self { table, index })
    }

    /// For the planner, which must not wait and should hold no lock afterwards.
    pub fn peek() -> Result<Option<Self>, Busy> {
        let open =
            |(table, index)| Relation::peek(table, Lock::Read).map(|table| Self { table, index });
        Self::find()
            .map(|found| open(found).ok_or(Busy))
            .transpose()
    }

    /// For the SQL functions, which exist only beside it.
    pub fn installed(lock: Lock) -> Self {
        Self::open(lock).expect("the extension's catalog exists")
    }

    fn find() -> Option<(Oid, Oid)> {
        let table = relation::find(SCHEMA, "models")?;
        // Without the extension, anyone could have made a table of this name.
        let is_ours = !session::is_upgrading() && relation::belongs_to_extension(table, c"code");
        Some((table, relation::find(SCHEMA, "models_relation")?)).filter(|_| is_ours)
    }

    pub fn oid(&self) -> Oid {
        self.table.oid()
    }

    fn rows_of(&self, relation: Oid) -> SysScan<'_> {
        SysScan::new(
            &self.table,
            self.index,
            Some((RELATION as Attno + 1, relation)),
        )
    }

    /// The relations that have a row, some of which may be gone.
    pub fn relations(&self) -> Vec<Oid> {
        let mut scan = SysScan::new(&self.table, self.index, None);
        let mut relations = Vec::new();
        while let Some(tuple) = scan.next() {
            relations.extend(tuple.value(RELATION).oid());
        }
        relations.sort_by_key(|oid| oid.to_u32());
        relations.dedup();
        relations
    }

    pub fn read<R>(&self, relation: Oid, read: impl FnOnce(Entry) -> R) -> Option<R> {
        let mut scan = self.rows_of(relation);
        let tuple = scan.next()?;
        Some(read(Entry {
            record: Record::parse(&tuple),
            version: tuple.version(),
            tuple,
        }))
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

        sys_scan::insert(&self.table, &record.to_row(), model);
        if relation.is_temporary() {
            TEMPORARY.with_borrow_mut(|tables| tables.push(relation.oid()));
        }
        relation::invalidate(relation.oid());
        transaction::advance();
    }

    /// Rewrites a model's definition. The caller holds [`Lock::Maintain`] on the relation.
    pub fn redefine(&self, record: Record) {
        if let Some(tuple) = self.rows_of(record.relation).next() {
            tuple.update(DEFINITION, &record.to_row()[DEFINITION]);
            announce(&tuple);
        }
        transaction::advance();
    }

    /// Returns whether the relation had a model.
    pub fn remove(&self, relation: Oid) -> bool {
        let mut found = false;
        let mut scan = self.rows_of(relation);
        while let Some(tuple) = scan.next() {
            tuple.delete();
            announce(&tuple);
            found = true;
        }
        drop(scan);
        transaction::advance();
        found
    }

    /// Removes the rows that a crash or a partial restore left without a relation.
    pub fn remove_orphans(&self) {
        let is_orphan = |&relation: &Oid| relation::name(relation).is_none();
        for relation in self.relations().into_iter().filter(is_orphan) {
            // Whoever gets the lock on the absent relation removes its row.
            if relation::try_lock(relation, Lock::Maintain) {
                self.remove(relation);
            }
        }
    }
}

/// Tells every backend that the row is changing, and gives up its copy in shared memory.
fn announce(tuple: &Tuple) {
    record::tables_of(tuple).for_each(relation::invalidate);
    tuple
        .value(RELATION)
        .oid()
        .into_iter()
        .for_each(shared_file::remove_at_commit);
}

/// Removes what a dropped object leaves where no event trigger sees it.
pub fn clean_up(dropped: Dropped) {
    match dropped {
        Dropped::Database(database) => shared_file::remove_database(database),
        Dropped::Extension => shared_file::remove_database(session::database()),
        Dropped::Relation(relation) => {
            if TEMPORARY.with_borrow(|tables| tables.contains(&relation))
                && let Some(catalog) = Catalog::open(Lock::Write)
            {
                catalog.remove(relation);
            }
        }
    }
}
