//! The transaction IDs on a heap page, which tell when its rows were written.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::relation::Relation;
use super::{Attno, types};

/// The transactions that inserted and, if any, deleted one row version.
#[derive(Debug, Clone, Copy)]
pub struct Stamp {
    pub inserted: u32,
    pub deleted: Option<u32>,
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
                let (flags, fields) = (u32::from(tuple.t_infomask), tuple.t_choice.t_heap);
                let is_live = pg_sys::HEAP_XMAX_INVALID
                    | pg_sys::HEAP_XMAX_LOCK_ONLY
                    | pg_sys::HEAP_XMAX_IS_MULTI;
                if flags & pg_sys::HEAP_XMIN_FROZEN != pg_sys::HEAP_XMIN_INVALID {
                    visit(Stamp {
                        inserted: fields.t_xmin.into(),
                        deleted: (flags & is_live == 0).then_some(fields.t_xmax.into()),
                    });
                }
            }
        }
        pg_sys::UnlockReleaseBuffer(buffer);
    }
}

/// The transaction of the last ANALYZE that covered the column.
pub fn analyzed_by(relation: Oid, column: Attno) -> Option<u32> {
    let keys = [relation.into(), column.into(), false.into()];
    // SAFETY: these are the cache's keys, and the tuple is pinned while it is read.
    unsafe {
        types::cached_tuple(SysCacheIdentifier::STATRELATTINH, keys, |tuple| {
            (*(*tuple).t_data).t_choice.t_heap.t_xmin.into()
        })
    }
}
