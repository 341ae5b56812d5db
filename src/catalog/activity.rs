//! `code_catalog.activity`, the log behind `code_activity`.
//!
//! No two transactions ever remove the same row, so none waits for another here. The worker, of
//! which one runs at a time, removes its own rows. The rows of trainings by hand are removed only
//! under [`Lock::Maintain`] on their relation.

use super::table::CatalogTable;
use crate::pg::relation::Lock;
use crate::pg::sys_scan::{self, Tuple};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{Oid, transaction};

/// The reason of a training by hand starts with this. An older version of the extension has no
/// column that could say so.
pub const BY_HAND: &str = "by hand: ";
/// For each relation.
const KEPT_BY_HAND: usize = 20;

const RELATION: usize = 0;
const STARTED_AT: usize = 1;
const REASON: usize = 4;
const COLUMNS: usize = 6;

/// Something that has just ended.
pub struct Activity<'a> {
    pub relation: Oid,
    pub seconds: f64,
    pub mode: &'a str,
    pub reason: &'a str,
    pub error: Option<&'a str>,
}

pub struct ActivityLog(CatalogTable);

impl ActivityLog {
    /// `None` until the extension is updated to a version that has it.
    pub fn open(lock: Lock) -> Option<Self> {
        CatalogTable::open("activity", lock).map(Self)
    }

    pub fn add(&self, activity: &Activity) {
        let values = row![
            activity.relation,
            transaction::now() - (activity.seconds * 1e6) as i64,
            rounded(activity.seconds, 1e3),
            activity.mode,
            activity.reason,
            activity.error,
        ];
        sys_scan::insert(&self.0.table, &values, Vec::new());
        transaction::advance();
    }

    /// For a call of `function` that has succeeded. The caller holds [`Lock::Maintain`] on the
    /// relation.
    pub fn add_by_hand(&self, relation: Oid, seconds: f64, mode: &str, function: &str) {
        self.remove_by_hand(relation, KEPT_BY_HAND - 1);
        self.add(&Activity {
            relation,
            seconds,
            mode,
            reason: &format!("{BY_HAND}{function}"),
            error: None,
        });
    }

    /// The rows of `code_activity`, whoever may see them. Each starts with its relation.
    pub fn rows(&self) -> Vec<Vec<Value>> {
        let (mut scan, mut rows) = (self.0.rows(None), Vec::new());
        while let Some(tuple) = scan.next() {
            rows.push((0..COLUMNS).map(|column| tuple.value(column)).collect());
        }
        rows
    }

    /// The relations that were trained by hand, some of which may be gone.
    pub(super) fn relations_trained_by_hand(&self) -> Vec<Oid> {
        let (mut scan, mut relations) = (self.0.rows(None), Vec::new());
        while let Some(tuple) = scan.next() {
            if is_by_hand(&tuple) {
                relations.extend(tuple.value(RELATION).oid());
            }
        }
        relations.sort_by_key(|oid| oid.to_u32());
        relations.dedup();
        relations
    }

    /// Removes a dropped relation's trainings by hand.
    pub(super) fn forget(relation: Oid) {
        if let Some(log) = Self::open(Lock::Write) {
            log.remove_by_hand(relation, 0);
        }
    }

    /// All but the `kept` latest.
    fn remove_by_hand(&self, relation: Oid, kept: usize) {
        let (mut scan, mut starts) = (self.0.rows(Some(relation)), Vec::new());
        while let Some(tuple) = scan.next() {
            if is_by_hand(&tuple) {
                starts.push(tuple.value(STARTED_AT).int());
            }
        }
        drop(scan);
        starts.sort_unstable();
        starts.truncate(starts.len().saturating_sub(kept));

        let mut scan = self.0.rows(Some(relation));
        while let Some(tuple) = scan.next() {
            if starts.contains(&tuple.value(STARTED_AT).int()) {
                tuple.delete();
            }
        }
        drop(scan);
        transaction::advance();
    }
}

fn is_by_hand(tuple: &Tuple) -> bool {
    let reason = tuple.value(REASON);
    reason
        .text()
        .is_some_and(|reason| reason.starts_with(BY_HAND))
}
