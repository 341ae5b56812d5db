//! The indexes behind a scan, and how a bitmap scan becomes a plain one.

use std::ptr::null_mut;

use pgrx::PgBox;
use pgrx::pg_sys::{self, NodeTag};
use smallvec::{SmallVec, smallvec};

use super::index::IndexPath;
use super::path::{Path, PathKind};
use crate::pg::{interrupts, list};

impl<'p> Path<'p> {
    /// The index scans whose conditions all its rows pass.
    pub fn indexes(self) -> SmallVec<[IndexPath<'p>; 2]> {
        self.index_scans(false)
    }

    fn index_scans(self, in_unions_too: bool) -> SmallVec<[IndexPath<'p>; 2]> {
        let mut found = SmallVec::new();
        let mut waiting: SmallVec<[_; 4]> = smallvec![self.raw()];
        // SAFETY: the tag names the struct, and a bitmap's tree holds paths.
        unsafe {
            while let Some(path) = waiting.pop() {
                match (*path).type_ {
                    NodeTag::T_IndexPath => found.push(IndexPath::new(path.cast())),
                    NodeTag::T_BitmapHeapPath => {
                        waiting.push((*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual);
                    }
                    NodeTag::T_BitmapAndPath => waiting.extend(list::pointers(
                        (*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals,
                    )),
                    NodeTag::T_BitmapOrPath if in_unions_too => waiting.extend(list::pointers(
                        (*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals,
                    )),
                    _ => {}
                }
            }
        }
        found
    }

    /// The share of its table that a scan fetches, before its filter.
    pub fn share_fetched(self) -> f64 {
        match self.kind() {
            PathKind::Index(index) | PathKind::Bitmap(Some(index)) => index.selectivity(),
            // SAFETY: the kind names the struct.
            PathKind::Bitmap(None) => unsafe {
                let tree = (*self.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                let (mut cost, mut selectivity) = (0.0, 1.0);
                pg_sys::cost_bitmap_tree_node(tree, &mut cost, &mut selectivity);
                selectivity
            },
            _ => 1.0,
        }
    }

    /// The entries that all of a scan's indexes find, as a share of its table.
    pub fn share_in_bitmaps(self) -> f64 {
        let indexes = self.index_scans(true).into_iter();
        indexes.map(IndexPath::selectivity).sum()
    }

    /// Whether it is a bitmap scan that a plain index scan could stand in for.
    pub fn has_plain_scan(self) -> bool {
        // SAFETY: only this thread sets the variable.
        let is_enabled = unsafe { pg_sys::enable_indexscan };
        is_enabled && matches!(self.kind(), PathKind::Bitmap(Some(index)) if index.can_be_plain())
    }
}

/// Puts plain index scans in place of `bitmaps`, in the path that `field` points to and in those of
/// its query level below it.
///
/// # Safety
/// `field` holds a path, and each of `bitmaps` has a plain scan.
pub(super) unsafe fn replace(field: *mut *mut pg_sys::Path, bitmaps: &[Path]) {
    interrupts::check_stack_depth();
    // SAFETY: core makes both kinds of scan from the same `IndexPath`. The copy gives the bitmap
    // scan's columns, and promises no order.
    unsafe {
        let path = Path::new(*field);
        let Some(index) = path.index().filter(|_| bitmaps.contains(&path)) else {
            for input in path.input_fields() {
                replace(input, bitmaps);
            }
            return;
        };
        let mut plain = PgBox::<pg_sys::IndexPath>::alloc();
        plain.as_ptr().write(*index.raw());
        plain.path = pg_sys::Path {
            type_: NodeTag::T_IndexPath,
            pathtype: plain.path.pathtype,
            startup_cost: plain.path.startup_cost.min(path.startup_cost()),
            pathkeys: null_mut(),
            ..*path.data()
        };
        (plain.indexorderbys, plain.indexorderbycols) = (null_mut(), null_mut());
        *field = plain.into_pg().cast();
    }
}
