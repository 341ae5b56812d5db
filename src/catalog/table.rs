//! Opens the extension's tables, which all have the same columns and index.

use super::record::RELATION;
use crate::pg::relation::{Lock, Relation};
use crate::pg::sys_scan::SysScan;
use crate::pg::{Attno, Oid, interrupts, relation, session};
const SCHEMA: &str = "code_catalog";

/// The catalog is locked by someone else, and the caller chose not to wait.
pub struct Busy;

pub(super) struct CatalogTable {
    pub table: Relation,
    index: Oid,
    /// The indexes and the TOAST table. With these locked, reading waits for nothing.
    _parts: Vec<Relation>,
}

impl CatalogTable {
    /// `None` if this database lacks the extension, or has a version without the table.
    pub fn open(name: &str, lock: Lock) -> Option<Self> {
        loop {
            // A part is missing only if it was replaced or dropped while we waited for its lock.
            match Self::open_with(name, |part| Relation::open(part, lock)) {
                Ok(table) => return table,
                Err(Busy) => interrupts::check(),
            }
        }
    }

    /// For the planner, which must not wait and should hold no lock afterwards.
    pub fn peek(name: &str) -> Result<Option<Self>, Busy> {
        Self::open_with(name, |part| Relation::peek(part, Lock::Read))
    }

    fn open_with(name: &str, open: impl Fn(Oid) -> Option<Relation>) -> Result<Option<Self>, Busy> {
        let Some((table, index)) = Self::find(name) else {
            return Ok(None);
        };
        let open = |part| open(part).ok_or(Busy);
        let table = open(table)?;
        let mut parts = vec![open(index)?];
        if let Some(toast) = table.toast_table().map(open).transpose()? {
            for index in toast.indexes() {
                parts.push(open(index)?);
            }
            parts.push(toast);
        }
        Ok(Some(Self {
            table,
            index,
            _parts: parts,
        }))
    }

    fn find(name: &str) -> Option<(Oid, Oid)> {
        let table = relation::find(SCHEMA, name)?;
        // Without the extension, anyone could have made a table of this name.
        let is_ours = !session::is_upgrading() && relation::belongs_to_extension(table, c"code");
        Some((table, relation::find(SCHEMA, &format!("{name}_relation"))?)).filter(|_| is_ours)
    }

    /// The rows of one relation, or of all.
    pub fn rows(&self, relation: Option<Oid>) -> SysScan<'_> {
        SysScan::new(
            &self.table,
            self.index,
            relation.map(|relation| (RELATION as Attno + 1, relation)),
        )
    }

    /// The relations that have a row, some of which may be gone.
    pub fn relations(&self) -> Vec<Oid> {
        let (mut scan, mut relations) = (self.rows(None), Vec::new());
        while let Some(tuple) = scan.next() {
            relations.extend(tuple.value(RELATION).oid());
        }
        relations.sort_by_key(|oid| oid.to_u32());
        relations.dedup();
        relations
    }
}
