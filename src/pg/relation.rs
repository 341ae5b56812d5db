//! Relations: opening them, and their names and sizes.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::attribute::Attribute;
use super::types::{cached, valid};
use super::{compat, list, session, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A table or a materialized view.
    Stored,
    Partitioned,
    Foreign,
    View,
    Other,
}

impl Kind {
    pub(super) fn of(relkind: std::ffi::c_char) -> Self {
        match relkind as u8 {
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => Self::Stored,
            pg_sys::RELKIND_PARTITIONED_TABLE => Self::Partitioned,
            pg_sys::RELKIND_FOREIGN_TABLE => Self::Foreign,
            pg_sys::RELKIND_VIEW => Self::View,
            _ => Self::Other,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(i32)]
pub enum Lock {
    Read = pg_sys::AccessShareLock as i32,
    Write = pg_sys::RowExclusiveLock as i32,
    /// What ANALYZE takes. It blocks neither reads nor writes.
    Maintain = pg_sys::ShareUpdateExclusiveLock as i32,
}

/// The planner's idea of a relation's size, and what ANALYZE or VACUUM last counted.
#[derive(Debug, Clone, Copy, Default)]
pub struct Size {
    pub pages: u32,
    pub rows: f64,
    /// Negative if nothing has counted them.
    pub counted_rows: f32,
    /// The pages that it had then.
    pub counted_pages: u32,
    /// Changes when the rows are rewritten or truncated.
    pub file: u32,
}

/// An open relation.
pub struct Relation {
    raw: NonNull<pg_sys::RelationData>,
    /// The lock to release on closing. Others are held until the transaction ends.
    release: i32,
}

impl Relation {
    /// Waits for `lock`, and keeps it until the transaction ends. `None` if there is no such
    /// relation.
    pub fn open(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: it returns an open relation or null.
        let raw = NonNull::new(unsafe { pg_sys::try_relation_open(oid, lock as i32) })?;
        Some(Self { raw, release: 0 })
    }

    /// Takes `lock` for as long as the result lives. `None` if that means waiting, too.
    pub fn peek(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: the relation is opened under the lock, which is released if that fails.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(oid, lock as i32) {
                return None;
            }
            let raw = NonNull::new(pg_sys::try_relation_open(oid, pg_sys::NoLock as i32));
            if raw.is_none() {
                pg_sys::UnlockRelationOid(oid, lock as i32);
            }
            let release = lock as i32;
            raw.map(|raw| Self { raw, release })
        }
    }

    /// One of PostgreSQL's own catalogs. A shared one opens in a worker without a database too.
    pub(super) fn catalog(oid: Oid) -> Self {
        let release = Lock::Read as i32;
        // SAFETY: it returns an open relation or raises an error.
        let raw = NonNull::new(unsafe { pg_sys::relation_open(oid, release) });
        Self {
            raw: raw.expect("it is open"),
            release,
        }
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.raw.as_ptr()
    }

    fn data(&self) -> &pg_sys::RelationData {
        // SAFETY: an open relation stays in place, and callers copy what they read at once.
        unsafe { self.raw.as_ref() }
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: as in `data`.
        unsafe { &*self.data().rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.data().rd_id
    }

    pub fn name(&self) -> String {
        name(self.oid()).expect("it is locked")
    }

    /// Quoted, with its schema.
    pub fn qualified_name(&self) -> String {
        qualified_name(self.oid()).expect("it is locked")
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.class().relkind)
    }

    pub fn schema(&self) -> Oid {
        self.class().relnamespace
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    /// Whether this backend can read its rows.
    pub fn is_readable(&self) -> bool {
        let is_logged = self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT;
        self.class().relispopulated
            && (!self.is_temporary() || self.data().rd_islocaltemp)
            && (is_logged || !session::is_standby())
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: it returns the address of a static.
        self.data().rd_tableam == unsafe { pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Whether its foreign server is asked for estimates, which then are not ours to replace.
    pub fn uses_remote_estimate(&self) -> bool {
        self.kind() == Kind::Foreign && uses_remote_estimate(self.oid())
    }

    pub(super) fn descriptor(&self) -> pg_sys::TupleDesc {
        self.data().rd_att
    }

    pub fn attributes(&self) -> Vec<Attribute> {
        // SAFETY: the descriptor belongs to the open relation.
        unsafe { compat::attributes(self.descriptor()) }
            .filter_map(Attribute::new)
            .collect()
    }

    /// Of a table with storage, and else 0.
    pub fn pages(&self) -> u32 {
        let fork = pg_sys::ForkNumber::MAIN_FORKNUM;
        match self.kind() == Kind::Stored && self.is_readable() {
            // SAFETY: it is open and has storage.
            true => unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw(), fork) },
            false => 0,
        }
    }

    /// The rows that this transaction has inserted, less those of savepoints that it has given up. It
    /// is 0 if `track_counts` is off.
    pub fn uncommitted_inserts(&self) -> u64 {
        // SAFETY: an open relation's counters are null or valid, and so is each subtransaction's link
        // to its parent's.
        unsafe {
            // After an invalidation, the relation finds its counters again only when it is next read.
            if self.data().pgstat_enabled && self.data().pgstat_info.is_null() {
                pg_sys::pgstat_assoc_relation(self.raw());
            }
            let own =
                (self.data().pgstat_info.as_ref()).and_then(|counters| counters.trans.as_ref());
            let levels = std::iter::successors(own, |level| level.upper.as_ref());
            levels.map(|level| level.tuples_inserted as u64).sum()
        }
    }

    /// Whether this transaction holds [`Lock::Maintain`] on it, or a stronger lock.
    pub fn is_locked_for_maintenance(&self) -> bool {
        // SAFETY: the relation is open.
        unsafe { pg_sys::CheckRelationLockedByMe(self.raw(), Lock::Maintain as i32, true) }
    }

    /// Opens its TOAST table and that table's index, so that reading a long value waits for no lock.
    pub fn open_toast(&self, open: impl Fn(Oid) -> Option<Self>) -> Option<Vec<Self>> {
        let Some(toast) = self.toast_table() else {
            return Some(Vec::new());
        };
        let toast = open(toast)?;
        let indexes = toast.indexes().into_iter().map(open);
        indexes.chain([Some(toast)]).collect()
    }

    pub fn toast_table(&self) -> Option<Oid> {
        valid(self.class().reltoastrelid)
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: the relation is open, and the list of OIDs is a copy.
        unsafe { list::oids(pg_sys::RelationGetIndexList(self.raw())) }
    }

    pub fn size(&self) -> Size {
        let (mut pages, mut rows, mut visible) = (0, 0.0, 0.0);
        // A partitioned table's statistics are its partitions' over again.
        if self.is_readable() && self.kind() != Kind::Partitioned {
            // SAFETY: the relation is open, and widths are optional.
            unsafe {
                pg_sys::estimate_rel_size(
                    self.raw(),
                    null_mut(),
                    &mut pages,
                    &mut rows,
                    &mut visible,
                )
            };
            if self.kind() == Kind::Stored {
                // The estimate pads a table that was never vacuumed.
                pages = self.pages();
            }
        }
        Size {
            pages,
            rows: rows.max(0.0),
            counted_rows: self.class().reltuples,
            counted_pages: self.class().relpages as u32,
            file: self.class().relfilenode.to_u32(),
        }
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // After an error, the abort closes it.
        if !std::thread::panicking() {
            // SAFETY: it is open, and the lock is one that we took.
            unsafe { pg_sys::relation_close(self.raw(), self.release) };
        }
    }
}

/// Takes `lock` until the transaction ends, unless that means waiting.
pub fn try_lock(relation: Oid, lock: Lock) -> bool {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, lock as i32) }
}

/// Takes a lock of the extension's own, named by two OIDs, until the transaction ends, unless that
/// means waiting.
pub fn try_lock_object(class: Oid, object: Oid) -> bool {
    acquire_object(class, object, true)
}

/// The same, waiting if need be.
pub fn lock_object(class: Oid, object: Oid) {
    acquire_object(class, object, false);
}

fn acquire_object(class: Oid, object: Oid, may_not_wait: bool) -> bool {
    let tag = pg_sys::LOCKTAG {
        locktag_field1: session::database().to_u32(),
        locktag_field2: class.to_u32(),
        locktag_field3: object.to_u32(),
        locktag_field4: 0,
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    };
    // SAFETY: the tag is complete. Catalog snapshots follow the invalidations that are taken in.
    unsafe {
        let result = pg_sys::LockAcquire(&tag, Lock::Maintain as i32, false, may_not_wait);
        pg_sys::AcceptInvalidationMessages();
        result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }
}

/// `pg_class.reltuples`, which takes no lock.
pub fn counted_rows(relation: Oid) -> f64 {
    let read = |row: &pg_sys::FormData_pg_class| f64::from(row.reltuples.max(0.0));
    // SAFETY: the key and the struct are this cache's.
    unsafe { cached(SysCacheIdentifier::RELOID, [relation.into()], read) }.unwrap_or(0.0)
}

/// `None` if there is no such relation.
pub fn owner(relation: Oid) -> Option<Oid> {
    let read = |row: &pg_sys::FormData_pg_class| row.relowner;
    // SAFETY: the key and the struct are this cache's.
    unsafe { cached(SysCacheIdentifier::RELOID, [relation.into()], read) }
}

pub fn has_schema(name: &str) -> bool {
    // SAFETY: it takes a C string.
    valid(unsafe { pg_sys::get_namespace_oid(text::to_server(name).as_ptr(), true) }).is_some()
}

pub fn is_partition(relation: Oid) -> bool {
    // SAFETY: it takes any OID.
    unsafe { pg_sys::get_rel_relispartition(relation) }
}

pub fn is_partitioned(relation: Oid) -> bool {
    // SAFETY: it takes any OID.
    Kind::of(unsafe { pg_sys::get_rel_relkind(relation) }) == Kind::Partitioned
}

pub fn is_temporary(relation: Oid) -> bool {
    let read = |row: &pg_sys::FormData_pg_class| row.relpersistence as u8;
    // SAFETY: this is the cache's key, and its rows are pg_class's.
    let persistence = unsafe { cached(SysCacheIdentifier::RELOID, [relation.into()], read) };
    persistence == Some(pg_sys::RELPERSISTENCE_TEMP)
}

pub fn name(relation: Oid) -> Option<String> {
    // SAFETY: it returns a C string or null.
    unsafe { text::from_nullable(pg_sys::get_rel_name(relation)) }
}

/// The quoted name with its schema.
pub fn qualified_name(relation: Oid) -> Option<String> {
    // SAFETY: the look-ups return C strings or null, and only strings are quoted.
    unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(relation));
        let name = pg_sys::get_rel_name(relation);
        (!schema.is_null() && !name.is_null())
            .then(|| text::from_server(pg_sys::quote_qualified_identifier(schema, name)))
    }
}

/// The name as `regclass` prints it.
pub fn visible_name(relation: Oid) -> String {
    // SAFETY: a regclass is an OID.
    unsafe { super::datum::output(relation.into(), pg_sys::REGCLASSOID) }
}

pub fn find(schema: &str, name: &str) -> Option<Oid> {
    // SAFETY: catalog look-ups by C strings.
    unsafe {
        let schema = valid(pg_sys::get_namespace_oid(
            text::to_server(schema).as_ptr(),
            true,
        ))?;
        valid(pg_sys::get_relname_relid(
            text::to_server(name).as_ptr(),
            schema,
        ))
    }
}

pub fn is_superusers_with_triggers(relation: Oid) -> bool {
    let read = |row: &pg_sys::FormData_pg_class| row.relhastriggers.then_some(row.relowner);
    // SAFETY: this is the cache's key, and its rows are pg_class's. The last call takes any role.
    unsafe {
        super::types::cached(pg_sys::SysCacheIdentifier::RELOID, [relation.into()], read)
            .flatten()
            .is_some_and(|owner| pg_sys::superuser_arg(owner))
    }
}

pub fn belongs_to_extension(relation: Oid, extension: &std::ffi::CStr) -> bool {
    // SAFETY: catalog look-ups.
    unsafe {
        valid(pg_sys::get_extension_oid(extension.as_ptr(), true))
            == Some(pg_sys::getExtensionOfObject(
                pg_sys::RelationRelationId,
                relation,
            ))
    }
}

/// Makes every backend forget its plans and cached state for the relation, at commit.
pub fn invalidate(relation: Oid) {
    if name(relation).is_some() {
        // SAFETY: the relation exists.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) };
    }
}

pub fn invalidate_all() {
    // SAFETY: it only queues a message.
    unsafe { pg_sys::CacheInvalidateRelcacheAll() };
}

/// Of a foreign table, whose own option overrules its server's. Any other relation is an error.
pub(super) fn uses_remote_estimate(foreign_table: Oid) -> bool {
    // SAFETY: a foreign table has a server, and their options are lists of DefElem.
    unsafe {
        let table = &*pg_sys::GetForeignTable(foreign_table);
        let server = &*pg_sys::GetForeignServer(table.serverid);
        let mut options = [table.options, server.options]
            .into_iter()
            .flat_map(|options| list::pointers::<pg_sys::DefElem>(options));
        let option = options
            .find(|&option| std::ffi::CStr::from_ptr((*option).defname) == c"use_remote_estimate");
        option.is_some_and(|option| pg_sys::defGetBoolean(option))
    }
}
