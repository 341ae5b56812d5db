//! Partitions and inheritance children.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::list;
use super::relation::Relation;
use super::sys_scan::SysScan;
use super::types::cached;

// From pg_inherits_d.h, which pgrx does not bind.
const PG_INHERITS: u32 = 2611;
const INDEX_BY_CHILD: u32 = 2680;
const CHILD_NUMBER: i16 = 1;
const PARENT_POSITION: usize = 1;

/// The relation, then its parents, theirs, and so on. Core has this for partitions only.
pub fn with_ancestors(relation: Oid) -> Vec<Oid> {
    let inherits = Relation::catalog(PG_INHERITS.into());
    let (mut found, mut next) = (vec![relation], 0);
    while let Some(&child) = found.get(next) {
        let mut scan = SysScan::new(
            &inherits,
            INDEX_BY_CHILD.into(),
            Some((CHILD_NUMBER, child)),
        );
        while let Some(row) = scan.next() {
            found.extend(
                row.value(PARENT_POSITION)
                    .oid()
                    .filter(|oid| !found.contains(oid)),
            );
        }
        next += 1;
    }
    found
}

pub fn may_have_children(relation: Oid) -> bool {
    let read = |row: &pg_sys::FormData_pg_class| row.relhassubclass;
    // SAFETY: the key and the struct are this cache's.
    unsafe { cached(SysCacheIdentifier::RELOID, [relation.into()], read) == Some(true) }
}

/// The relation, then its children, theirs, and so on. They are not locked.
pub fn with_descendants(relation: Oid) -> Vec<Oid> {
    unsafe extern "C-unwind" {
        fn find_all_inheritors(
            parent: Oid,
            lock: c_int,
            counts: *mut *mut pg_sys::List,
        ) -> *mut pg_sys::List;
    }
    // Core sets up a hash table before it looks at this flag.
    if !may_have_children(relation) {
        return vec![relation];
    }
    // SAFETY: this is its declaration in pg_inherits.h, it returns a list of OIDs, and the guard
    // turns an error into a panic.
    unsafe {
        let find = || find_all_inheritors(relation, pg_sys::NoLock as c_int, null_mut());
        list::oids(pg_sys::ffi::pg_guard_ffi_boundary(find))
    }
}
