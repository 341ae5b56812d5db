//! The paths of the relation that a hook was called for.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::any_rel::AnyRel;
use super::path::Path;
use super::root::Root;
use crate::pg::{infallible, list};

/// There is one for each call of a hook, and it cannot be copied.
pub struct Paths<'h> {
    pub rel: AnyRel<'h>,
}

/// Paths that have been taken out of their relation, so that `add_path` cannot free them.
#[derive(Default)]
pub(super) struct Taken {
    pub whole: Vec<*mut pg_sys::Path>,
    pub partial: Vec<*mut pg_sys::Path>,
}

impl Taken {
    /// # Safety
    /// `rel` is the planner's, and nothing is iterating over its paths.
    pub unsafe fn from(rel: *mut pg_sys::RelOptInfo) -> Self {
        // SAFETY: both lists hold paths, and are copied before they are cleared.
        unsafe {
            let take =
                |paths: *mut *mut pg_sys::List| list::pointers(paths.replace(null_mut())).collect();
            Self {
                whole: take(&raw mut (*rel).pathlist),
                partial: take(&raw mut (*rel).partial_pathlist),
            }
        }
    }

    pub fn append(&mut self, other: Self) {
        self.whole.extend(other.whole);
        self.partial.extend(other.partial);
    }
}

impl<'h> Paths<'h> {
    /// # Safety
    /// `raw` is the relation of a running hook, for which no other `Paths` is made.
    pub(in crate::pg) unsafe fn new(root: Root<'h>, raw: *mut pg_sys::RelOptInfo) -> Self {
        Self {
            rel: AnyRel { root, raw },
        }
    }

    /// The whole paths, the cheapest first, and then those for parallel workers.
    pub fn iter(&self) -> impl Iterator<Item = Path<'_>> {
        let lists = [self.rel.info().pathlist, self.rel.info().partial_pathlist];
        // SAFETY: both are lists of paths, which change only through `&mut self`.
        lists
            .into_iter()
            .flat_map(|paths| unsafe { list::pointers(paths).map(|path| Path::new(path)) })
    }

    /// Of a query level's final relation: the path that core will turn into a plan.
    /// Mirrors `get_cheapest_fractional_path`.
    pub fn chosen(&self) -> Option<Path<'_>> {
        // SAFETY: the root is the planner's.
        let wanted = unsafe { (*self.rel.root.raw()).tuple_fraction };
        let whole = || self.iter().filter(|path| !path.is_partial());
        let rows = whole().next()?.rows();
        // A LIMIT is part of these paths already, and leaves only a cursor's fraction.
        let fraction = if wanted <= 0.0 || self.rel.root.has_limit() {
            1.0
        } else if wanted >= 1.0 {
            (wanted / rows).min(1.0)
        } else {
            wanted
        };
        whole().min_by(|a, b| {
            a.cost_of_share(fraction)
                .total_cmp(&b.cost_of_share(fraction))
        })
    }

    /// Sets a join's size, and that of the paths that it already has.
    pub fn resize(&self, rows: f64) {
        let before = self.rel.rows();
        // SAFETY: sizes only steer the choice among valid paths.
        unsafe { (*self.rel.raw).rows = infallible::clamp_row_est(rows) };
        for path in self.iter() {
            let is_whole = path.required_rels().is_empty() && path.rows() == before;
            path.set_rows(if is_whole {
                rows
            } else {
                (path.rows() * rows / before).min(rows)
            });
        }
    }

    /// Sets the groups of each path that computes grouping sets, before HAVING.
    pub fn resize_grouping_sets(&self, groups: f64) {
        for path in self
            .iter()
            .filter(|path| path.data().type_ == NodeTag::T_GroupingSetsPath)
        {
            // SAFETY: the tag names the struct, whose list holds rollups.
            let expected: f64 = unsafe {
                let rollups = (*path.raw().cast::<pg_sys::GroupingSetsPath>()).rollups;
                list::pointers::<pg_sys::RollupData>(rollups)
                    .map(|rollup| (*rollup).numGroups)
                    .sum()
            };
            path.set_rows(path.rows() * groups / expected.max(1.0));
        }
    }

    pub(super) fn take(&mut self) -> Taken {
        // SAFETY: the relation is the hook's.
        unsafe { Taken::from(self.rel.raw) }
    }

    /// Offers the paths to the relation again, which keeps the best and frees the others.
    pub(super) fn add(&mut self, taken: Taken) {
        // SAFETY: they are this relation's paths, and nothing else refers to them yet.
        unsafe {
            for path in taken.whole {
                pg_sys::add_path(self.rel.raw, path);
            }
            for path in taken.partial {
                pg_sys::add_partial_path(self.rel.raw, path);
            }
        }
    }
}
