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
    parts: Vec<Relation>,
}

pub(super) fn peek(part: Oid) -> Option<Relation> {
    Relation::peek(part, Lock::Read)
}

impl CatalogTable {
    /// `None` if this database lacks the extension, or has a version without the table.
    pub fn open(name: &str, lock: Lock) -> Option<Self> {
        loop {
            // A part is missing only if it was replaced or dropped while we waited for its lock.
            let open = |part| Relation::open(part, lock);
            match Self::open_with(name, open)
                .and_then(|table| table.map(|table| table.with_toast(open)).transpose())
            {
                Ok(table) => return table,
                Err(Busy) => interrupts::check(),
            }
        }
    }

    /// For the planner, which must not wait and should hold no lock afterwards. This leaves the
    /// TOAST table closed.
    pub fn peek(name: &str) -> Result<Option<Self>, Busy> {
        Self::open_with(name, peek)
    }

    fn open_with(name: &str, open: impl Fn(Oid) -> Option<Relation>) -> Result<Option<Self>, Busy> {
        let Some((table, index)) = Self::find(name) else {
            return Ok(None);
        };
        let open = |part| open(part).ok_or(Busy);
        Ok(Some(Self {
            table: open(table)?,
            parts: vec![open(index)?],
            index,
        }))
    }

    pub fn with_toast(mut self, open: impl Fn(Oid) -> Option<Relation>) -> Result<Self, Busy> {
        self.parts.extend(self.toast(open)?);
        Ok(self)
    }

    /// The TOAST table and its index.
    pub fn toast(&self, open: impl Fn(Oid) -> Option<Relation>) -> Result<Vec<Relation>, Busy> {
        let Some(toast) = self.table.toast_table() else {
            return Ok(Vec::new());
        };
        let toast = open(toast).ok_or(Busy)?;
        let indexes = toast.indexes().into_iter().map(open);
        indexes
            .chain([Some(toast)])
            .collect::<Option<_>>()
            .ok_or(Busy)
    }

    fn find(name: &str) -> Option<(Oid, Oid)> {
        let table = relation::find(SCHEMA, name)?;
        // Without the extension, anyone could have made a table of this name. The first test is
        // far cheaper in a new connection.
        let is_ours = !session::is_upgrading()
            && (relation::is_superusers_with_triggers(table)
                || relation::belongs_to_extension(table, c"code"));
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
