//! `code_catalog.notes`, which holds what is known of a table beside its model.
//!
//! Its rows are shaped like the models', so that one mechanism dumps and restores both.

use serde::{Deserialize, Serialize};

use super::record::{COLUMNS, DEFINITION, MEMBERS, MODEL, RELATION, TRAINED_AT};
use super::references;
use super::table::{self, Busy, CatalogTable};
use crate::pg::relation::Lock;
use crate::pg::sys_scan::Tuple;
use crate::pg::value::{Value, row};
use crate::pg::{Attno, Oid, sys_scan, transaction};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "note", rename_all = "snake_case")]
pub enum Remark {
    /// The columns are joined to the target's.
    Link,
    /// The user removed that link, so the worker must not declare it again.
    Unlinked,
    /// The user dropped the model, so the worker must not train another.
    Dropped,
    /// The worker leaves the table alone.
    Manual,
    /// The classes of the key in the columns. The row's bytes hold them.
    KeyClasses(Survey),
    /// The row's bytes hold a model of appended rows. The relation's model says which those are.
    Segment,
    /// Citus' shards of the table were trained, with these arguments of `code_train`.
    Sharded { arguments: Vec<Value> },
}

/// What some key classes were learned from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    /// For each of the note's members, the rows that it had.
    pub rows: Vec<f64>,
    /// Of the key's types. It covers the cluster too, unless their hashes are the same in all.
    pub fingerprint: u64,
    /// The share of the referenced keys that the survey had no room for.
    pub unlisted: f64,
}

#[derive(Debug, Clone)]
pub struct Note {
    pub relation: Oid,
    pub remark: Remark,
    pub columns: Vec<Attno>,
    /// As many columns of another table.
    pub target: Option<(Oid, Vec<Attno>)>,
    pub members: Vec<Oid>,
    /// With the relation, this identifies it.
    pub made_at: i64,
}

impl Note {
    pub fn new(relation: Oid, remark: Remark) -> Self {
        Self {
            relation,
            remark,
            columns: Vec::new(),
            target: None,
            members: Vec::new(),
            made_at: transaction::now(),
        }
    }

    /// `None` if it is damaged, or about something that a restore did not find.
    fn parse(tuple: &Tuple) -> Option<Self> {
        let relation = tuple.value(RELATION).oid()?;
        let remark = serde_json::from_str(tuple.value(DEFINITION).text()?).ok()?;
        let columns: Vec<i64> = tuple
            .value(COLUMNS)
            .array()?
            .iter()
            .filter_map(Value::int)
            .collect();
        let has_target = matches!(remark, Remark::Link | Remark::Unlinked);
        let (own, target) = columns.split_at(columns.len() >> u32::from(has_target));
        Some(Self {
            columns: own
                .iter()
                .map(|&column| references::column_number(relation, column))
                .collect::<Option<_>>()?,
            target: if has_target {
                Some(references::of_one_table(target)?)
            } else {
                None
            },
            members: tuple
                .value(MEMBERS)
                .array()?
                .iter()
                .filter_map(Value::oid)
                .collect(),
            made_at: tuple.value(TRAINED_AT).int()?,
            relation,
            remark,
        })
    }
}

pub struct Notes(CatalogTable);

impl Notes {
    /// `None` until the extension is updated to a version that has them.
    pub fn open(lock: Lock) -> Option<Self> {
        CatalogTable::open("notes", lock).map(Self)
    }

    /// For the planner, which must not wait and should hold no lock afterwards.
    pub fn peek() -> Result<Option<Self>, Busy> {
        let rows = CatalogTable::peek("notes")?;
        rows.map(|rows| rows.with_parts(table::peek).map(Self))
            .transpose()
    }

    /// For the SQL functions that came with the table.
    pub fn installed() -> Self {
        Self::open(Lock::Write).expect("the extension's notes exist")
    }

    pub fn oid(&self) -> Oid {
        self.0.table.oid()
    }

    pub(super) fn relations(&self) -> Vec<Oid> {
        self.0.relations()
    }

    /// Those on one relation, or on all, oldest first.
    pub fn list(&self, relation: Option<Oid>) -> Vec<Note> {
        let (mut scan, mut notes) = (self.0.rows(relation), Vec::new());
        while let Some(tuple) = scan.next() {
            notes.extend(Note::parse(&tuple));
        }
        notes.sort_by_key(|note| note.made_at);
        notes
    }

    /// Those on a relation, and those on others that have it as their target, oldest first.
    pub fn mentioning(&self, relation: Oid) -> Vec<Note> {
        // No index leads from a target to its notes, but a row is passed over without being parsed.
        let is_target = |tuple: &Tuple| {
            let columns = tuple.value(COLUMNS);
            let last = columns.array().and_then(|columns| columns.last()?.int());
            last.is_some_and(|column| references::column_number(relation, column).is_some())
        };
        let (mut scan, mut notes) = (self.0.rows(None), self.list(Some(relation)));
        while let Some(tuple) = scan.next() {
            if is_target(&tuple) {
                notes.extend(Note::parse(&tuple).filter(|note| note.relation != relation));
            }
        }
        notes.sort_by_key(|note| note.made_at);
        notes
    }

    /// The relations whose shards were trained.
    pub fn sharded_relations(&self) -> Vec<Oid> {
        let is_sharded = |note: &Note| matches!(note.remark, Remark::Sharded { .. });
        self.list(None)
            .into_iter()
            .filter(is_sharded)
            .map(|note| note.relation)
            .collect()
    }

    /// Of the note on `relation` that was made at that time.
    pub fn with_bytes<R>(
        &self,
        relation: Oid,
        made_at: i64,
        read: impl FnOnce(&[u8]) -> R,
    ) -> Option<R> {
        let mut scan = self.0.rows(Some(relation));
        while let Some(tuple) = scan.next() {
            if tuple.value(TRAINED_AT).int() == Some(made_at) {
                return Some(tuple.with_bytes(MODEL, read));
            }
        }
        None
    }

    pub fn add(&self, note: &Note, bytes: Vec<u8>) {
        let target = note
            .target
            .iter()
            .flat_map(|(table, columns)| references::columns(*table, columns));
        let columns: Vec<i64> = references::columns(note.relation, &note.columns)
            .chain(target)
            .collect();
        let json = serde_json::to_string(&note.remark).expect("a remark is plain data");
        let values = row![
            note.relation,
            columns,
            note.members.clone(),
            note.made_at,
            json
        ];
        sys_scan::insert(&self.0.table, &values, bytes);
        transaction::advance();
    }

    /// Returns whether there were any. The caller holds a lock that keeps others from removing
    /// them.
    pub fn remove(&self, relation: Oid, is_unwanted: impl Fn(&Note) -> bool) -> bool {
        self.remove_rows(relation, |tuple| {
            Note::parse(tuple).is_some_and(|note| is_unwanted(&note))
        })
    }

    /// Removes all of a dropped relation's notes.
    pub(super) fn forget(relation: Oid) {
        Self::open(Lock::Write).inspect(|notes| _ = notes.remove_rows(relation, |_| true));
    }

    fn remove_rows(&self, relation: Oid, is_unwanted: impl Fn(&Tuple) -> bool) -> bool {
        let (mut scan, mut found) = (self.0.rows(Some(relation)), false);
        while let Some(tuple) = scan.next() {
            if is_unwanted(&tuple) {
                tuple.delete();
                found = true;
            }
        }
        drop(scan);
        transaction::advance();
        found
    }
}
