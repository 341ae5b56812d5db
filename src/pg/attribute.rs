//! A relation's columns.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::types::{self, cached};
use super::{Attno, text};

#[derive(Debug, Clone)]
pub struct Attribute {
    pub number: Attno,
    /// In the database's encoding.
    raw_name: Vec<u8>,
    pub type_id: Oid,
    pub collation: Oid,
    /// Computed on reading, so a scan of the table does not see it.
    pub is_virtual: bool,
}

impl Attribute {
    pub(super) fn new(row: &pg_sys::FormData_pg_attribute) -> Option<Self> {
        (!row.attisdropped).then(|| Self {
            number: row.attnum,
            raw_name: types::name_bytes(&row.attname),
            type_id: row.atttypid,
            collation: row.attcollation,
            is_virtual: row.attgenerated as u8 == b'v',
        })
    }

    pub fn find(relation: Oid, number: Attno) -> Option<Self> {
        // SAFETY: these are the cache's keys, and its rows are pg_attribute's.
        unsafe {
            cached(
                SysCacheIdentifier::ATTNUM,
                [relation.into(), number.into()],
                Self::new,
            )
        }?
    }

    pub fn name(&self) -> String {
        text::from_bytes(&self.raw_name)
    }

    /// The column of the same name and type in a parent or child.
    pub fn counterpart(&self, relation: Oid) -> Option<Self> {
        let name = [&self.raw_name[..], &[0]].concat();
        let keys = [relation.into(), name.as_ptr().into()];
        // SAFETY: these are the cache's keys, and its rows are pg_attribute's.
        let found = unsafe { cached(SysCacheIdentifier::ATTNAME, keys, Self::new) }??;
        (found.type_id == self.type_id && found.collation == self.collation).then_some(found)
    }
}

/// A relation's columns, without opening it.
pub fn all_of(relation: Oid) -> Vec<Attribute> {
    let read = |row: &pg_sys::FormData_pg_class| row.relnatts;
    // SAFETY: this is the cache's key, and its rows are pg_class's.
    let count = unsafe { cached(SysCacheIdentifier::RELOID, [relation.into()], read) };
    (1..=count.unwrap_or(0))
        .filter_map(|number| Attribute::find(relation, number))
        .collect()
}

pub fn number_of(relation: Oid, name: &str) -> Option<Attno> {
    // SAFETY: a catalog look-up by a C string.
    Some(unsafe { pg_sys::get_attnum(relation, text::to_server(name).as_ptr()) }).filter(|&n| n > 0)
}

/// There are none if the attributes were not found.
pub fn names(attributes: Option<Vec<Attribute>>) -> Vec<String> {
    attributes
        .unwrap_or_default()
        .iter()
        .map(Attribute::name)
        .collect()
}
