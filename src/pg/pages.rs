//! The transaction IDs on a heap page, which tell when its rows were written.

use pgrx::pg_sys;

use super::relation::Relation;

/// An insertion or deletion of one row version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Write {
    pub xid: u32,
    /// Its number in the transaction. A row has room for one, and a standby is not sent it.
    pub command: Option<u32>,
}

#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub inserted: Write,
    pub deleted: Option<Write>,
}

impl Stamp {
    pub(super) fn of(tuple: &pg_sys::HeapTupleHeaderData) -> Self {
        const LIVE: u32 =
            pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_LOCK_ONLY | pg_sys::HEAP_XMAX_IS_MULTI;
        // SAFETY: the unions hold plain integers.
        let (fields, command) =
            unsafe { (tuple.t_choice.t_heap, tuple.t_choice.t_heap.t_field3.t_cid) };
        let flags = u32::from(tuple.t_infomask);
        let (is_live, command) = (
            flags & LIVE != 0,
            (flags & pg_sys::HEAP_COMBOCID == 0).then_some(command),
        );
        Self {
            inserted: Write {
                xid: fields.t_xmin.into(),
                command: command.filter(|_| is_live),
            },
            deleted: (!is_live).then_some(Write {
                xid: fields.t_xmax.into(),
                command,
            }),
        }
    }
}

/// Visits the row versions on `page`, less those known to be rolled back. Reads no user data.
///
/// `page` must be below the count that [`Relation::size`] gave under the present lock; VACUUM
/// cannot truncate the table while any lock is held.
pub fn stamps(heap: &Relation, page: u32, mut visit: impl FnMut(Stamp)) {
    assert!(heap.is_heap());
    // SAFETY: the buffer is pinned and locked while the page's own line pointers are followed.
    unsafe {
        let buffer = pg_sys::ReadBuffer(heap.raw(), page);
        pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
        let header = pg_sys::BufferGetPage(buffer).cast::<pg_sys::PageHeaderData>();
        let pointers =
            usize::from((*header).pd_lower).saturating_sub(size_of::<pg_sys::PageHeaderData>());
        for item in (*header)
            .pd_linp
            .as_slice(pointers / size_of::<pg_sys::ItemIdData>())
        {
            if item.lp_flags() == pg_sys::LP_NORMAL {
                let tuple = &*header
                    .byte_add(item.lp_off() as usize)
                    .cast::<pg_sys::HeapTupleHeaderData>();
                if u32::from(tuple.t_infomask) & pg_sys::HEAP_XMIN_FROZEN
                    != pg_sys::HEAP_XMIN_INVALID
                {
                    visit(Stamp::of(tuple));
                }
            }
        }
        pg_sys::UnlockReleaseBuffer(buffer);
    }
}
