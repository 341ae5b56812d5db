//! Builds a table's paths again. This mirrors private functions of core's `allpaths.c`.

use std::cmp::Ordering;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::index::IndexPath;
use super::path::{Path, PathKind};
use super::paths::{Paths, Taken};
use super::rel::Rel;
use crate::pg::neighbours::{self, Neighbours};
use crate::pg::{compat, list};

impl<'h> Rel<'h> {
    /// New paths that search an index for some of a table's clauses, in no order. They are in no
    /// list, so nothing frees them.
    pub fn index_scans(self) -> Vec<Path<'h>> {
        if !self.may_get_index_paths() {
            return Vec::new();
        }
        // SAFETY: both fields are put back. After an error the planner's state is discarded.
        unsafe {
            let order = (&raw mut (*self.root.raw()).query_pathkeys).replace(null_mut());
            let is_parallel = (&raw mut (*self.raw).consider_parallel).replace(false);
            let paths = self.paths_of_each_index().whole;
            (*self.root.raw()).query_pathkeys = order;
            (*self.raw).consider_parallel = is_parallel;
            let scans = paths.into_iter().map(|path| Path::new(path));
            scans.filter(|scan| scan.share_fetched() < 1.0).collect()
        }
    }

    /// The same for a partitioned table: each partition is read by its narrowest index, where core
    /// would read it whole. `None` if no partition has such an index.
    pub fn narrowest_append(self) -> Option<Path<'h>> {
        if self.info().part_scheme.is_null() || !self.is_parent() {
            return None;
        }
        let (mut scans, mut has_changed) = (Vec::new(), false);
        let is_leaf = |rel: &Rel| rel.top() == self && !rel.is_parent() && !rel.is_dummy();
        for leaf in self.root.rels().filter(is_leaf) {
            // SAFETY: a partition keeps its paths, and core has chosen the cheapest.
            let cheapest = unsafe { Path::new(leaf.info().cheapest_total_path) };
            let input = cheapest.inputs().first().copied().unwrap_or(cheapest);
            let mut narrowest = None;
            if input.share_fetched() == 1.0 {
                let measure = |scan: &Path| (scan.share_fetched(), scan.startup_cost());
                let by_measure = |a: &Path, b: &Path| {
                    (measure(a).partial_cmp(&measure(b))).unwrap_or(Ordering::Equal)
                };
                narrowest = leaf.index_scans().into_iter().min_by(by_measure);
            }
            has_changed |= narrowest.is_some();
            scans.push(narrowest.unwrap_or(cheapest).raw());
        }
        // SAFETY: the paths have their partitions' columns, which are the table's. These are the
        // arguments for a plain Append in `add_paths_to_append_rel`.
        has_changed.then(|| unsafe {
            let (root, scans, none) = (self.root.raw(), list::of(scans), null_mut());
            let append = pg_sys::create_append_path(
                root,
                self.raw,
                scans,
                none,
                none,
                null_mut(),
                0,
                false,
                -1.0,
            );
            Path::new(append.cast())
        })
    }

    /// What core keeps of each index's paths, if no others compete with them.
    fn paths_of_each_index(self) -> Taken {
        let mut all = Taken::default();
        // SAFETY: each index gets the call that core makes for all, and the lists are put back.
        // After an error the planner's state is discarded.
        unsafe {
            let pg_sys::RelOptInfo {
                indexlist,
                pathlist,
                partial_pathlist,
                ..
            } = *self.raw;
            ((*self.raw).pathlist, (*self.raw).partial_pathlist) = (null_mut(), null_mut());
            for index in list::pointers::<pg_sys::IndexOptInfo>(indexlist) {
                (*self.raw).indexlist = list::of([index]);
                pg_sys::create_index_paths(self.root.raw(), self.raw);
                all.append(Taken::from(self.raw));
            }
            (*self.raw).indexlist = indexlist;
            ((*self.raw).pathlist, (*self.raw).partial_pathlist) = (pathlist, partial_pathlist);
        }
        all
    }

    fn may_get_index_paths(self) -> bool {
        // Another extension may have forbidden some, by means that have ended with its hook.
        self.is_plain_table() && !self.is_foreign() && neighbours::for_scans() == Neighbours::None
    }

    /// Whether core builds its paths as those of a plain or foreign table.
    fn is_plain_table(self) -> bool {
        self.relation().is_some() && !self.is_parent() && !self.is_sampled() && !self.is_dummy()
    }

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
    fn table(&self) -> Option<Rel<'h>> {
        self.rel.as_base().filter(|rel| rel.is_plain_table())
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
    /// offers the simpler paths that the combination had beaten: each index alone, and all but one.
    pub fn recost_intersections(&mut self, joint: impl Fn(&[IndexPath]) -> Option<f64>) {
        let Some(rel) = self.table() else {
            return;
        };
        let (mut has_changed, mut simpler) = (false, Taken::default());
        for path in self.iter() {
            if path.data().type_ != NodeTag::T_BitmapHeapPath || !path.data().param_info.is_null() {
                continue;
            }
            // SAFETY: the tag names the struct, and these are `create_bitmap_heap_path`'s
            // arguments. A member that is left out is tested as a filter.
            unsafe {
                let (root, outer) = (rel.root.raw(), null_mut());
                let tree = (*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                if !correct_intersection(tree, &joint) {
                    continue;
                }
                has_changed = true;
                pg_sys::cost_bitmap_heap_scan(path.raw(), root, rel.raw, null_mut(), tree, 1.0);
                let members = (*tree.cast::<pg_sys::BitmapAndPath>()).bitmapquals;
                let members = list::pointers::<pg_sys::Path>(members);
                if members.len() < 3 || path.is_partial() {
                    continue;
                }
                for omitted in members.clone() {
                    let others = list::of(members.clone().filter(|&member| member != omitted));
                    let tree = pg_sys::create_bitmap_and_path(root, rel.raw, others).cast();
                    correct_intersection(tree, &joint);
                    let scan = pg_sys::create_bitmap_heap_path(root, rel.raw, tree, outer, 1.0, 0);
                    simpler.whole.push(scan.cast());
                }
            }
        }
        if has_changed {
            self.reconsider();
            self.add(simpler);
        }
    }

    /// Gives `recost` each path that takes no parameters, and keeps the best. If one of them combines
    /// indexes, those that it had beaten get another chance.
    pub fn recost_whole_scans(&mut self, recost: impl Fn(Path)) {
        let Some(rel) = self.table() else {
            return;
        };
        let is_combined = |path: Path| matches!(path.kind(), PathKind::Bitmap(None));
        let beaten = if self.iter().any(is_combined) {
            rel.index_scans()
        } else {
            Vec::new()
        };
        let mut all = self.take();
        let is_whole = |path: &Path| path.required_rels().is_empty();
        all.whole
            .extend(beaten.into_iter().filter(is_whole).map(Path::raw));
        // SAFETY: the paths are in no list, so nothing frees them during the call.
        let paths = all.whole.iter().map(|&path| unsafe { Path::new(path) });
        paths.filter(is_whole).for_each(recost);
        self.add(all);
    }

    /// Gives another chance to each index's paths that take parameters, after `recost` has had them.
    pub fn reconsider_probes(&mut self, recost: impl Fn(Path)) {
        let Some(rel) = self.table().filter(|rel| rel.may_get_index_paths()) else {
            return;
        };
        let mut all = self.take();
        for raw in rel.paths_of_each_index().whole {
            // SAFETY: the path is in no list, so nothing frees it before it is added.
            let path = unsafe { Path::new(raw) };
            if !path.required_rels().is_empty() {
                recost(path);
                all.whole.push(raw);
            }
        }
        self.add(all);
    }

    /// Builds the simple paths of a table again, also those that its present ones have beaten, and
    /// keeps the best of all.
    fn reconsider(&mut self) {
        let Some(rel) = self.table().filter(|rel| !rel.is_foreign()) else {
            return;
        };
        let mut all = self.take();
        self.add_sequential_paths(rel);
        all.append(self.take());
        all.append(rel.paths_of_each_index());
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
