//! The transaction IDs on a heap page, which tell when its rows were written.

use pgrx::pg_sys;

use super::relation::Relation;

/// An insertion or deletion of one row version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Write {
    pub xid: u32,
    /// Its number in the transaction. A row has room for one, and a standby is not sent it.
    pub command: Option<u32>,
    pub fate: Fate,
}

/// What the row's header knows of a write's transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// Nobody has looked yet, or it is still running.
    Unknown,
    Committed,
    /// It committed so long ago that its ID may since have been used again.
    Frozen,
}

#[derive(Debug, Clone, Copy)]
pub struct Insertion {
    pub write: Write,
    /// The row version replaces an older one.
    pub is_update: bool,
}

impl Insertion {
    pub(super) fn of(tuple: &pg_sys::HeapTupleHeaderData) -> Self {
        Self {
            write: Write::insertion_of(tuple),
            is_update: has_flag(tuple, pg_sys::HEAP_UPDATED),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub inserted: Insertion,
    pub deleted: Option<Write>,
}

impl Write {
    pub(super) fn insertion_of(tuple: &pg_sys::HeapTupleHeaderData) -> Self {
        let (fields, command) = transaction_fields(tuple);
        Self {
            xid: fields.t_xmin.into(),
            command: command.filter(|_| !is_deleted(tuple)),
            fate: match u32::from(tuple.t_infomask) & pg_sys::HEAP_XMIN_FROZEN {
                pg_sys::HEAP_XMIN_FROZEN => Fate::Frozen,
                pg_sys::HEAP_XMIN_COMMITTED => Fate::Committed,
                _ => Fate::Unknown,
            },
        }
    }

    /// # Safety
    /// The row's page is locked, so that its multixact cannot be removed.
    unsafe fn deletion_of(tuple: &pg_sys::HeapTupleHeaderData) -> Option<Self> {
        let (fields, command) = transaction_fields(tuple);
        is_deleted(tuple).then(|| Self {
            xid: u32::from(match has_flag(tuple, pg_sys::HEAP_XMAX_IS_MULTI) {
                // SAFETY: the row has a multixact that does more than lock it, and is only read.
                true => unsafe {
                    pg_sys::HeapTupleGetUpdateXid(std::ptr::from_ref(tuple).cast_mut())
                },
                false => fields.t_xmax,
            }),
            command,
            fate: match has_flag(tuple, pg_sys::HEAP_XMAX_COMMITTED) {
                true => Fate::Committed,
                false => Fate::Unknown,
            },
        })
    }
}

fn has_flag(tuple: &pg_sys::HeapTupleHeaderData, flags: u32) -> bool {
    u32::from(tuple.t_infomask) & flags != 0
}

fn is_deleted(tuple: &pg_sys::HeapTupleHeaderData) -> bool {
    !has_flag(
        tuple,
        pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_LOCK_ONLY,
    )
}

/// The row's transaction IDs, and its command unless one transaction both wrote and deleted it.
fn transaction_fields(
    tuple: &pg_sys::HeapTupleHeaderData,
) -> (pg_sys::HeapTupleFields, Option<u32>) {
    // SAFETY: the unions hold plain integers.
    let (fields, command) =
        unsafe { (tuple.t_choice.t_heap, tuple.t_choice.t_heap.t_field3.t_cid) };
    (
        fields,
        (!has_flag(tuple, pg_sys::HEAP_COMBOCID)).then_some(command),
    )
}

/// # Safety
/// `header` is that of a heap page, which stays locked for `'a`.
pub(super) unsafe fn items<'a>(header: *mut pg_sys::PageHeaderData) -> &'a [pg_sys::ItemIdData] {
    // SAFETY: the line pointers lie between the header and `pd_lower`.
    unsafe {
        let bytes =
            usize::from((*header).pd_lower).saturating_sub(size_of::<pg_sys::PageHeaderData>());
        (*header)
            .pd_linp
            .as_slice(bytes / size_of::<pg_sys::ItemIdData>())
    }
}

/// Lends a page's header to `read`, with the page locked.
///
/// `page` must be below the count that [`Relation::size`] gave under the present lock; VACUUM
/// cannot truncate the table while any lock is held.
fn with_page<R>(
    heap: &Relation,
    page: u32,
    read: impl FnOnce(*mut pg_sys::PageHeaderData) -> R,
) -> R {
    assert!(heap.is_heap());
    // SAFETY: the buffer is pinned and locked until `read` returns, or until the abort.
    unsafe {
        let buffer = pg_sys::ReadBuffer(heap.raw(), page);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let result = read(pg_sys::BufferGetPage(buffer).cast());
        pg_sys::UnlockReleaseBuffer(buffer);
        result
    }
}

/// How many row versions a page has, or has had.
pub fn places(heap: &Relation, page: u32) -> usize {
    // SAFETY: it is a heap's page, and locked.
    with_page(heap, page, |header| unsafe { items(header) }.len())
}

/// The row versions on `page`, less those known to be rolled back. Reads no user data.
pub fn stamps(heap: &Relation, page: u32) -> Vec<Stamp> {
    // SAFETY: the page is locked while its own line pointers are followed.
    with_page(heap, page, |header| unsafe {
        let mut stamps = Vec::with_capacity(items(header).len());
        for item in items(header) {
            if item.lp_flags() == pg_sys::LP_NORMAL {
                let tuple = &*header
                    .byte_add(item.lp_off() as usize)
                    .cast::<pg_sys::HeapTupleHeaderData>();
                if u32::from(tuple.t_infomask) & pg_sys::HEAP_XMIN_FROZEN
                    != pg_sys::HEAP_XMIN_INVALID
                {
                    stamps.push(Stamp {
                        inserted: Insertion::of(tuple),
                        deleted: Write::deletion_of(tuple),
                    });
                }
            }
        }
        stamps
    })
}
