//! Builds a table's paths again. This mirrors private functions of core's `allpaths.c`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::index::IndexPath;
use super::path::Path;
use super::paths::{Paths, Taken};
use super::rel::Rel;
use crate::pg::{compat, list};

impl Rel<'_> {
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
                pg_sys::ffi::pg_guard_ffi_boundary(|| size(self.root.raw(), self.raw, relation));
            }
        }
        self.resize(tuples, rows);
    }
}

impl<'h> Paths<'h> {
    /// The relation, if core builds its paths as those of a plain or foreign table.
    fn table(&self) -> Option<Rel<'h>> {
        let rel = self.rel.as_base()?;
        (rel.relation().is_some() && !rel.is_parent() && !rel.is_sampled() && !rel.is_dummy())
            .then_some(rel)
    }

    /// Replaces core's paths of a table with new ones, as `set_rel_pathlist` builds them.
    pub fn rebuild_scans(&mut self) {
        let Some(rel) = self.table() else {
            return;
        };
        let (root, mut earlier) = (rel.root.raw(), self.take());
        // SAFETY: the relation is a table whose paths nothing refers to yet.
        unsafe {
            (*rel.raw).ppilist = null_mut();
            if let Some(add_paths) = rel
                .info()
                .fdwroutine
                .as_ref()
                .and_then(|fdw| fdw.GetForeignPaths)
            {
                let relation = rel.entry().relid;
                pg_sys::ffi::pg_guard_ffi_boundary(|| add_paths(root, rel.raw, relation));
            } else if !compat::add_tid_paths(root, rel.raw) {
                self.add_sequential_paths(rel);
                pg_sys::create_index_paths(root, rel.raw);
            }
            // A hook that runs before ours may have added paths of its own.
            for paths in [&mut earlier.whole, &mut earlier.partial] {
                paths.retain(|&path| (*path).type_ == NodeTag::T_CustomPath);
            }
            for &path in earlier
                .whole
                .iter()
                .filter(|&&path| (*path).param_info.is_null())
            {
                (*path).rows = rel.rows();
            }
        }
        self.add(earlier);
    }

    /// Core multiplies the selectivities under a BitmapAnd. This asks `joint` in its place, and
    /// brings back the simpler paths that the combination had beaten.
    pub fn recost_intersections(&mut self, joint: impl Fn(&[IndexPath]) -> Option<f64>) {
        let Some(rel) = self.table() else {
            return;
        };
        let mut has_changed = false;
        for path in self.iter() {
            if path.data().type_ == NodeTag::T_BitmapHeapPath && path.data().param_info.is_null() {
                // SAFETY: the tag names the struct, and these are `create_bitmap_heap_path`'s
                // arguments.
                unsafe {
                    let tree = (*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                    if correct_intersection(tree, &joint) {
                        pg_sys::cost_bitmap_heap_scan(
                            path.raw(),
                            rel.root.raw(),
                            rel.raw,
                            null_mut(),
                            tree,
                            1.0,
                        );
                        has_changed = true;
                    }
                }
            }
        }
        if has_changed {
            self.reconsider(|_| {});
        }
    }

    /// Builds the simple paths of a table again, also those that its present ones have beaten. Each
    /// is given to `recost`, and then the best of all are kept.
    pub fn reconsider(&mut self, recost: impl Fn(Path)) {
        let Some(rel) = self.table().filter(|rel| !rel.is_foreign()) else {
            return;
        };
        let mut all = self.take();
        let mut gather = |new: Taken| {
            for &path in new.whole.iter().chain(&new.partial) {
                // SAFETY: the path is in no list, so nothing frees it during the call.
                recost(unsafe { Path::new(path) });
            }
            all.whole.extend(new.whole);
            all.partial.extend(new.partial);
        };
        self.add_sequential_paths(rel);
        gather(self.take());
        // SAFETY: each index gets the call that core makes for all, and the list is put back. After
        // an error the planner's state is discarded.
        unsafe {
            let indexes = rel.info().indexlist;
            for index in list::pointers::<pg_sys::IndexOptInfo>(indexes) {
                (*rel.raw).indexlist = list::of([index]);
                pg_sys::create_index_paths(rel.root.raw(), rel.raw);
                gather(self.take());
            }
            (*rel.raw).indexlist = indexes;
        }
        self.add(all);
    }

    /// Mirrors the start of `set_plain_rel_pathlist`, and `create_plain_partial_paths`.
    fn add_sequential_paths(&mut self, rel: Rel) {
        let (root, outer) = (rel.root.raw(), rel.info().lateral_relids);
        // SAFETY: the relation is a plain table of `root`.
        unsafe {
            pg_sys::add_path(
                rel.raw,
                pg_sys::create_seqscan_path(root, rel.raw, outer, 0),
            );
            if rel.info().consider_parallel && outer.is_null() {
                let limit = pg_sys::max_parallel_workers_per_gather;
                let workers =
                    pg_sys::compute_parallel_worker(rel.raw, rel.pages().into(), -1.0, limit);
                if workers > 0 {
                    pg_sys::add_partial_path(
                        rel.raw,
                        pg_sys::create_seqscan_path(root, rel.raw, null_mut(), workers),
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
                scans.push(IndexPath::new(member.cast()));
            } else {
                let (mut cost, mut selectivity) = (0.0, 1.0);
                pg_sys::cost_bitmap_tree_node(member, &mut cost, &mut selectivity);
                of_unions *= selectivity;
            }
        }
        let Some(of_scans) = joint(&scans) else {
            return false;
        };
        (*intersection).bitmapselectivity = of_scans * of_unions;
        true
    }
}
