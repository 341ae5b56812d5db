//! A base relation or a join, as far as they are alike.

use pgrx::pg_sys;

use super::path::{Path, PathKind};
use super::rel::Rel;
use super::rel_set::RelSet;
use super::root::Root;
use crate::pg::list;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AnyRel {
    pub root: Root,
    pub(super) raw: *mut pg_sys::RelOptInfo,
}

impl From<Rel> for AnyRel {
    fn from(Rel { root, raw }: Rel) -> Self {
        Self { root, raw }
    }
}

impl AnyRel {
    /// # Safety
    /// `raw` is a relation of this root.
    pub(in crate::pg) unsafe fn new(root: Root, raw: *mut pg_sys::RelOptInfo) -> Self {
        Self { root, raw }
    }

    fn info(&self) -> &pg_sys::RelOptInfo {
        // SAFETY: a join's handle is not kept past the hook that got it.
        unsafe { &*self.raw }
    }

    pub fn rels(self) -> RelSet {
        // SAFETY: the set is the planner's.
        unsafe { RelSet::new(self.info().relids) }
    }

    /// For a join of partitions, the partitioned tables.
    pub fn parent_rels(self) -> Option<RelSet> {
        // SAFETY: the set is the planner's.
        Some(unsafe { RelSet::new(self.info().top_parent_relids) }).filter(|rels| !rels.is_empty())
    }

    /// Whether it is the whole of its query level's FROM clause.
    pub fn is_top(self) -> bool {
        self.root.base_rels().is_subset_of(&self.rels())
    }

    pub fn rows(self) -> f64 {
        self.info().rows
    }

    pub fn as_base(self) -> Option<Rel> {
        (self.info().relid != 0).then_some(Rel {
            root: self.root,
            raw: self.raw,
        })
    }

    /// Its paths, and then those for parallel workers.
    pub fn paths(self) -> Vec<Path> {
        // SAFETY: both are lists of paths.
        [self.info().pathlist, self.info().partial_pathlist]
            .into_iter()
            .flat_map(|paths| unsafe { list::pointers(paths) })
            .map(Path)
            .collect()
    }

    /// The joins in the cheapest way to join all of a query level's relations, the last one first.
    pub fn cheapest_joins(root: Root) -> Vec<(RelSet, f64)> {
        // SAFETY: once the joins are planned, the list holds them, each with a cheapest path or none.
        let top = unsafe { list::pointers((*root.0).join_rel_list) }
            .map(|raw| Self { root, raw })
            .find(|rel| rel.is_top());
        let mut waiting = Vec::from_iter(
            top.map(|top| top.info().cheapest_total_path)
                .filter(|path| !path.is_null())
                .map(Path),
        );
        let mut joins = Vec::new();
        while let Some(path) = waiting.pop() {
            let rels = path.rels();
            if rels.iter().count() > 1 {
                // SAFETY: every path has a parent.
                joins.push((rels, unsafe { (*(*path.0).parent).rows }));
            }
            if let PathKind::Join { outer, inner, .. } = path.kind() {
                waiting.extend([outer, inner]);
            }
        }
        joins
    }
}
