//! Opens the extension's tables. Those that are about relations have an index on that column.

use super::record::RELATION;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::sys_scan::SysScan;
use crate::pg::{Attno, Oid, interrupts, relation, session};

const SCHEMA: &str = "code_catalog";
/// A table this small is read in less time than a new connection takes to open its index.
const FEW_PAGES: u32 = 4;

/// The catalog is locked by someone else, and the caller chose not to wait.
pub struct Busy;

pub(super) struct CatalogTable {
    pub table: Relation,
    name: &'static str,
    /// With these two locked, reading waits for nothing.
    index: Option<Relation>,
    toast: Vec<Relation>,
}

pub(super) fn peek(part: Oid) -> Option<Relation> {
    Relation::peek(part, Lock::Read)
}

impl CatalogTable {
    /// `None` if this database lacks the extension, or has a version without the table.
    pub fn open(name: &'static str, lock: Lock) -> Option<Self> {
        loop {
            // A part is missing only if it was replaced or dropped while we waited for its lock.
            let open = |part| Relation::open(part, lock);
            match Self::open_with(name, open)
                .and_then(|table| table.map(|table| table.with_parts(open)).transpose())
            {
                Ok(table) => return table,
                Err(Busy) => interrupts::check(),
            }
        }
    }

    /// For the planner, which must not wait and should hold no lock afterwards. This leaves the
    /// index and the TOAST table closed.
    pub fn peek(name: &'static str) -> Result<Option<Self>, Busy> {
        Self::open_with(name, peek)
    }

    fn open_with(
        name: &'static str,
        open: impl Fn(Oid) -> Option<Relation>,
    ) -> Result<Option<Self>, Busy> {
        let Some(table) = Self::find(name) else {
            return Ok(None);
        };
        let table = open(table).ok_or(Busy)?;
        Ok((table.kind() == Kind::Stored).then(|| Self {
            table,
            name,
            index: None,
            toast: Vec::new(),
        }))
    }

    pub fn with_parts(mut self, open: impl Fn(Oid) -> Option<Relation>) -> Result<Self, Busy> {
        self.index = self.index(&open)?;
        self.toast = self.toast(open)?;
        Ok(self)
    }

    fn index(&self, open: impl Fn(Oid) -> Option<Relation>) -> Result<Option<Relation>, Busy> {
        let index = relation::find(SCHEMA, &format!("{}_relation", self.name));
        index.map(|index| open(index).ok_or(Busy)).transpose()
    }

    /// The index for [`CatalogTable::rows_by`], if it is worth opening.
    pub fn peek_at_index(&self) -> Result<Option<Relation>, Busy> {
        match self.table.pages() > FEW_PAGES {
            true => self.index(peek),
            false => Ok(None),
        }
    }

    /// The TOAST table and its index.
    pub fn toast(&self, open: impl Fn(Oid) -> Option<Relation>) -> Result<Vec<Relation>, Busy> {
        self.table.open_toast(open).ok_or(Busy)
    }

    fn find(name: &str) -> Option<Oid> {
        let table = relation::find(SCHEMA, name)?;
        // Without the extension, anyone could have made a table of this name. The first test is
        // far cheaper in a new connection.
        let is_ours = !session::is_upgrading()
            && (relation::is_superusers_with_triggers(table)
                || relation::belongs_to_extension(table, c"code"));
        is_ours.then_some(table)
    }

    /// The rows of one relation, or of all.
    pub fn rows(&self, relation: Option<Oid>) -> SysScan<'_> {
        self.rows_by(self.index.as_ref(), relation)
    }

    pub fn rows_by<'a>(
        &'a self,
        index: Option<&'a Relation>,
        relation: Option<Oid>,
    ) -> SysScan<'a> {
        SysScan::new(
            &self.table,
            index.map_or(Oid::INVALID, Relation::oid),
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
