//! Snapshots in a form that can be stored, and that holds long after they are gone.

use pgrx::pg_sys;
use serde::{Deserialize, Serialize};

use super::range_set::RangeSet;
use super::relation::Relation;
use super::{interrupts, transaction};

/// Far more than a server has connections. Only interleaved subtransactions get here.
const MAX_RANGES: usize = 1 << 14;

/// The writes that a snapshot does not see.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Snapshot {
    /// The first ID that was not yet assigned, with its epoch.
    pub next: u64,
    /// Earlier transactions and subtransactions that had not committed.
    pub running: RangeSet,
    /// The snapshot's own transaction and its subtransactions, from `command` on.
    pub own: RangeSet,
    pub command: u32,
}

/// Runs `work` under one snapshot: the transaction's, or under READ COMMITTED a new one.
pub fn with_fresh<R>(work: impl FnOnce(Snapshot) -> R) -> R {
    // SAFETY: the snapshot is pushed before it is read, and an abort pops it after an error.
    unsafe {
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work(describe(pg_sys::GetActiveSnapshot()));
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Runs `work` under a snapshot of what is committed now, and of this transaction's own writes. Unlike
/// the transaction's snapshot, taking it changes nothing for the user.
pub fn with_latest<R>(table: &Relation, work: impl FnOnce() -> R) -> R {
    // SAFETY: a copy of the snapshot is pushed, and an abort pops it after an error.
    unsafe {
        pg_sys::PushCopiedSnapshot(pg_sys::GetCatalogSnapshot(table.oid()));
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// # Safety
/// `raw` is an active MVCC snapshot.
unsafe fn describe(raw: pg_sys::Snapshot) -> Snapshot {
    let next = transaction::next_id();
    let from = |first: pg_sys::TransactionId| {
        let first = u32::from(first);
        let ids = (0..(next as u32).wrapping_sub(first)).map(move |step| first.wrapping_add(step));
        ids.inspect(|_| interrupts::check())
    };
    // SAFETY: the caller vouches for the snapshot, whose counts are those of its arrays. While it
    // is active, pg_subtrans knows the parent of every ID from its xmin on.
    unsafe {
        let snapshot = &*raw;
        let list = |ids: *mut pg_sys::TransactionId, count: usize| {
            (0..count).map(move |index| u32::from(*ids.add(index)))
        };
        // A snapshot lists only so many subtransactions. Past that, each ID must be asked about.
        let (first_unlisted, subtransactions) = match snapshot.suboverflowed {
            true => (snapshot.xmin, 0),
            false => (snapshot.xmax, snapshot.subxcnt as usize),
        };
        let is_running = |&xid: &u32| {
            !transaction::is_current(xid) && pg_sys::XidInMVCCSnapshot(xid.into(), raw)
        };
        let running = list(snapshot.xip, snapshot.xcnt as usize)
            .chain(list(snapshot.subxip, subtransactions))
            .chain(from(first_unlisted).filter(is_running));
        let own = transaction::top_id()
            .map(pg_sys::TransactionId::from)
            .into_iter()
            .flat_map(from)
            .filter(|&xid| transaction::is_current(xid));
        Snapshot {
            next,
            running: RangeSet::covering(running, MAX_RANGES),
            own: RangeSet::covering(own, MAX_RANGES),
            command: snapshot.curcid,
        }
    }
}
