//! Rebuilds a relation's paths. This mirrors private functions of core's `allpaths.c`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::index::IndexPath;
use super::path::Path;
use super::rel::Rel;
use crate::pg::{compat, list};

impl Rel {
    /// Mirrors `set_foreign_size`: lets the wrapper derive its costs from the new selectivities.
    pub fn resize_foreign(self) {
        let (tuples, rows) = (self.tuples(), self.rows());
        // SAFETY: a foreign table has a routine, whose sizing function starts its state afresh.
        unsafe {
            if let Some(size) = self
                .info()
                .fdwroutine
                .as_ref()
                .and_then(|fdw| fdw.GetForeignRelSize)
            {
                let relation = self.entry().relid;
                pg_sys::ffi::pg_guard_ffi_boundary(|| size(self.root.0, self.raw, relation));
            }
        }
        self.resize(tuples, rows);
    }

    /// Replaces core's paths with new ones, as `set_rel_pathlist` builds them.
    pub fn rebuild_paths(self) {
        if self.relation().is_none() || self.is_parent() || self.is_sampled() || self.is_dummy() {
            return;
        }
        // SAFETY: the relation is a table whose paths nothing refers to yet.
        unsafe {
            // A hook that runs before ours may have added paths of its own.
            let is_custom = |&path: &*mut pg_sys::Path| (*path).type_ == NodeTag::T_CustomPath;
            let (whole, partial) = self.take_paths();
            (*self.raw).ppilist = null_mut();
            if let Some(add_paths) = self
                .info()
                .fdwroutine
                .as_ref()
                .and_then(|fdw| fdw.GetForeignPaths)
            {
                let relation = self.entry().relid;
                pg_sys::ffi::pg_guard_ffi_boundary(|| add_paths(self.root.0, self.raw, relation));
            } else if !compat::add_tid_paths(self.root.0, self.raw) {
                self.add_sequential_paths();
                pg_sys::create_index_paths(self.root.0, self.raw);
            }
            for path in whole.into_iter().filter(is_custom) {
                if (*path).param_info.is_null() {
                    (*path).rows = self.rows();
                }
                pg_sys::add_path(self.raw, path);
            }
            for path in partial.into_iter().filter(is_custom) {
                pg_sys::add_partial_path(self.raw, path);
            }
        }
    }

    /// Core multiplies the selectivities under a BitmapAnd. This asks `joint` in its place, and
    /// if that raises a cost, brings back the simpler paths that the combination had beaten.
    pub fn recost_bitmap_intersections(self, joint: impl Fn(&[IndexPath]) -> Option<f64>) {
        // SAFETY: tags are checked before casts, and nothing refers to these paths yet.
        unsafe {
            let paths = [self.info().pathlist, self.info().partial_pathlist]
                .map(|l| list::pointers::<pg_sys::Path>(l));
            let mut has_changed = false;
            for path in paths.into_iter().flatten() {
                if (*path).type_ == NodeTag::T_BitmapHeapPath && (*path).param_info.is_null() {
                    let tree = (*path.cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                    if correct_intersection(tree, &joint) {
                        pg_sys::cost_bitmap_heap_scan(
                            path,
                            self.root.0,
                            self.raw,
                            null_mut(),
                            tree,
                            1.0,
                        );
                        has_changed = true;
                    }
                }
            }
            if !has_changed {
                return;
            }
            let (whole, partial) = self.take_paths();
            whole
                .into_iter()
                .for_each(|path| pg_sys::add_path(self.raw, path));
            partial
                .into_iter()
                .for_each(|path| pg_sys::add_partial_path(self.raw, path));
            self.add_sequential_paths();
            let indexes = self.info().indexlist;
            for index in list::pointers::<pg_sys::IndexOptInfo>(indexes) {
                (*self.raw).indexlist = list::of([index]);
                pg_sys::create_index_paths(self.root.0, self.raw);
            }
            (*self.raw).indexlist = indexes;
        }
    }

    /// Has `recost` look at every way to scan the table, also at those that the present paths have
    /// beaten, and keeps the best after that.
    pub fn recost_all_paths(self, recost: impl Fn(Path)) {
        let (mut whole, mut partial) = self.take_paths();
        // SAFETY: each index gets the calls that core makes for all, and the list is put back.
        unsafe {
            let indexes = self.info().indexlist;
            for index in list::pointers::<pg_sys::IndexOptInfo>(indexes) {
                (*self.raw).indexlist = list::of([index]);
                pg_sys::create_index_paths(self.root.0, self.raw);
                let (more, more_partial) = self.take_paths();
                more.iter()
                    .chain(&more_partial)
                    .for_each(|&path| recost(Path(path)));
                whole.extend(more);
                partial.extend(more_partial);
            }
            (*self.raw).indexlist = indexes;
            whole
                .into_iter()
                .for_each(|path| pg_sys::add_path(self.raw, path));
            partial
                .into_iter()
                .for_each(|path| pg_sys::add_partial_path(self.raw, path));
        }
    }

    fn take_paths(self) -> (Vec<*mut pg_sys::Path>, Vec<*mut pg_sys::Path>) {
        // SAFETY: both lists hold paths, and are copied before they are cleared.
        unsafe {
            let take =
                |paths: *mut *mut pg_sys::List| list::pointers(paths.replace(null_mut())).collect();
            (
                take(&raw mut (*self.raw).pathlist),
                take(&raw mut (*self.raw).partial_pathlist),
            )
        }
    }

    /// Mirrors the start of `set_plain_rel_pathlist`, and `create_plain_partial_paths`.
    fn add_sequential_paths(self) {
        let (root, outer) = (self.root.0, self.info().lateral_relids);
        // SAFETY: the relation is a plain table of `root`.
        unsafe {
            pg_sys::add_path(
                self.raw,
                pg_sys::create_seqscan_path(root, self.raw, outer, 0),
            );
            if self.info().consider_parallel && outer.is_null() {
                let limit = pg_sys::max_parallel_workers_per_gather;
                let workers =
                    pg_sys::compute_parallel_worker(self.raw, self.pages().into(), -1.0, limit);
                if workers > 0 {
                    pg_sys::add_partial_path(
                        self.raw,
                        pg_sys::create_seqscan_path(root, self.raw, null_mut(), workers),
                    );
                }
            }
        }
    }
}

/// Returns whether `tree` is a BitmapAnd whose selectivity `joint` has an opinion on.
///
/// # Safety
/// `tree` is a bitmap heap path's qualification.
unsafe fn correct_intersection(
    tree: *mut pg_sys::Path,
    joint: &impl Fn(&[IndexPath]) -> Option<f64>,
) -> bool {
    // SAFETY: tags are checked before casts.
    unsafe {
        if (*tree).type_ != NodeTag::T_BitmapAndPath {
            return false;
        }
        let intersection = tree.cast::<pg_sys::BitmapAndPath>();
        let (mut scans, mut of_unions) = (Vec::new(), 1.0);
        for member in list::pointers::<pg_sys::Path>((*intersection).bitmapquals) {
            if (*member).type_ == NodeTag::T_IndexPath {
                scans.push(IndexPath(member.cast()));
            } else {
                let (mut cost, mut selectivity) = (0.0, 1.0);
                pg_sys::cost_bitmap_tree_node(member, &mut cost, &mut selectivity);
                of_unions *= selectivity;
            }
        }
        let corrected = joint(&scans).map(|selectivity| selectivity * of_unions);
        corrected
            .inspect(|&selectivity| (*intersection).bitmapselectivity = selectivity)
            .is_some()
    }
}
