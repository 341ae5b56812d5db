//! The tables that a key's classes are learned from.

use super::reader::{self, Reader, Wanted};
use crate::pg::attribute::Attribute;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{Oid, inheritance, interrupts};

/// A table that shares the key, with the key's columns in it. It holds no lock, since a key's
/// tables may have more partitions between them than the cluster has locks.
pub struct Side {
    pub table: Oid,
    pub columns: Vec<Attribute>,
    /// As the planner sees them.
    pub rows: f64,
    /// The tables that hold those rows.
    members: Vec<Oid>,
}

impl Side {
    /// `None` if that would mean waiting for a lock.
    pub fn measure(table: Oid, columns: Vec<Attribute>) -> Option<Self> {
        let (mut rows, mut members) = (0.0, Vec::new());
        let descendants = inheritance::with_descendants(table).into_iter();
        for oid in descendants.take(reader::MAX_MEMBERS) {
            interrupts::check();
            let member = Relation::peek(oid, Lock::Read)?;
            if reader::has_rows(&member) && member.kind() == Kind::Stored {
                let size = member.size();
                if size.pages > 0 {
                    rows += size.rows;
                }
                members.push(oid);
            }
        }
        Some(Self {
            table,
            columns,
            rows,
            members,
        })
    }

    pub fn reader(&self, attributes: &[Attribute], wanted: Wanted) -> Reader {
        Reader::new(self.members.iter().copied(), attributes, wanted)
    }
}
