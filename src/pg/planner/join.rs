//! One way to make a join from two sides, as `add_paths_to_joinrel` got it.

use std::ptr::null_mut;

use code_estimate::{JoinKind, SpecialJoin};
use pgrx::pg_sys::{self, JoinType};

use super::any_rel::AnyRel;
use super::clause::Clause;
use super::path::{Path, PathKind};
use super::paths::Paths;
use super::root::{Root, index_set};
use crate::pg::{compat, infallible, list};

pub struct Join<'h> {
    pub paths: Paths<'h>,
    outer: AnyRel<'h>,
    inner: AnyRel<'h>,
    join_type: JoinType::Type,
    special: *mut pg_sys::SpecialJoinInfo,
    clauses: *mut pg_sys::List,
    /// Another extension has had the chance to set the join's size.
    has_neighbour: bool,
}

pub struct JoinClauses<'h> {
    /// Those that decide which rows match.
    pub matching: Vec<Clause<'h>>,
    /// Those that filter an outer join's result.
    pub filters: Vec<Clause<'h>>,
}

/// Switches merge joins off until it is dropped, after an error too.
struct NoMerges(bool);

impl NoMerges {
    fn new() -> Self {
        // SAFETY: only this thread uses the variable.
        Self(unsafe { (&raw mut pg_sys::enable_mergejoin).replace(false) })
    }
}

impl Drop for NoMerges {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe { pg_sys::enable_mergejoin = self.0 };
    }
}

fn kind_of(join_type: JoinType::Type) -> JoinKind {
    match join_type {
        JoinType::JOIN_LEFT => JoinKind::Left,
        JoinType::JOIN_FULL => JoinKind::Full,
        JoinType::JOIN_SEMI => JoinKind::Semi,
        JoinType::JOIN_ANTI => JoinKind::Anti,
        _ => JoinKind::Inner,
    }
}

impl Root<'_> {
    pub fn special_joins(self) -> Vec<SpecialJoin> {
        // SAFETY: the list and its sets are the planner's.
        unsafe {
            let describe = |info: *mut pg_sys::SpecialJoinInfo| SpecialJoin {
                kind: kind_of((*info).jointype),
                left: index_set((*info).min_lefthand),
                right: index_set((*info).syn_righthand),
            };
            list::pointers((*self.raw()).join_info_list)
                .map(describe)
                .collect()
        }
    }
}

impl<'h> Join<'h> {
    /// # Safety
    /// The arguments are those of a running `set_join_pathlist_hook`.
    pub(in crate::pg) unsafe fn new(
        paths: Paths<'h>,
        [outer, inner]: [*mut pg_sys::RelOptInfo; 2],
        join_type: JoinType::Type,
        extra: &pg_sys::JoinPathExtraData,
        has_neighbour: bool,
    ) -> Self {
        let root = paths.rel.root;
        Self {
            paths,
            outer: AnyRel { root, raw: outer },
            inner: AnyRel { root, raw: inner },
            join_type,
            special: extra.sjinfo,
            clauses: extra.restrictlist,
            has_neighbour,
        }
    }

    pub fn rel(&self) -> AnyRel<'h> {
        self.paths.rel
    }

    fn special(&self) -> &pg_sys::SpecialJoinInfo {
        // SAFETY: core passes one for every join, inner ones too.
        unsafe { &*self.special }
    }

    /// Whether the order of joins is found by GEQO, or by another extension, and not by trying all.
    pub fn is_in_heuristic_search(&self) -> bool {
        // SAFETY: the root is the planner's. Only the exhaustive search has levels.
        unsafe { (*self.rel().root.raw()).join_rel_level.is_null() }
    }

    /// Whether this is part of one of the many orders that GEQO tries, each in memory of its own.
    pub fn is_in_geqo_trial(&self) -> bool {
        let rel = self.rel();
        // SAFETY: both structs are the planner's, and the relation is a chunk of its own.
        self.is_in_heuristic_search()
            && unsafe {
                pg_sys::GetMemoryChunkContext(rel.raw.cast()) != (*rel.root.raw()).planner_cxt
            }
    }

    pub fn kind(&self) -> JoinKind {
        kind_of(self.special().jointype)
    }

    /// The left and the right side of [`Join::kind`], which need not be the outer and the inner.
    pub fn sides(&self) -> [AnyRel<'h>; 2] {
        // SAFETY: both sets are the planner's.
        if unsafe {
            infallible::bms_is_subset(self.special().min_righthand, self.outer.info().relids)
        } {
            [self.inner, self.outer]
        } else {
            [self.outer, self.inner]
        }
    }

    pub fn clauses(&self) -> JoinClauses<'h> {
        let is_outer = !matches!(self.kind(), JoinKind::Inner | JoinKind::Semi);
        // SAFETY: the list holds the planner's clauses. The test mirrors `RINFO_IS_PUSHED_DOWN`.
        let (filters, matching) = unsafe {
            let is_pushed_down = |info: *mut pg_sys::RestrictInfo| {
                (*info).is_pushed_down
                    || !infallible::bms_is_subset((*info).required_relids, self.rel().info().relids)
            };
            let clauses = list::pointers(self.clauses).map(|info| Clause::new(info));
            clauses.partition(|clause| is_outer && is_pushed_down(clause.info))
        };
        JoinClauses { matching, filters }
    }

    /// Core's share of all pairs of rows that pass the clauses.
    pub fn inner_selectivity(&self, clauses: impl IntoIterator<Item = Clause<'h>>) -> f64 {
        let mut as_inner = pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_INNER,
            ..*self.special()
        };
        self.selectivity(clauses, &mut as_inner)
    }

    /// Core's share of the join's rows that pass the clauses.
    pub fn filter_selectivity(&self, clauses: impl IntoIterator<Item = Clause<'h>>) -> f64 {
        self.selectivity(clauses, self.special)
    }

    fn selectivity(
        &self,
        clauses: impl IntoIterator<Item = Clause<'h>>,
        special: *mut pg_sys::SpecialJoinInfo,
    ) -> f64 {
        let clauses = list::of(clauses.into_iter().map(Clause::node));
        if clauses.is_null() {
            return 1.0;
        }
        // SAFETY: the clauses are the join's, and `special` describes its sides.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.rel().root.raw(),
                clauses,
                0,
                (*special).jointype,
                special,
            )
        }
    }

    /// Whether another extension has changed the size that core gave the join, as pg_hint_plan does
    /// for a `Rows` hint. It can be told only for the first way to make the join.
    pub fn is_sized_by_another(&self) -> bool {
        if !self.has_neighbour {
            return false;
        }
        let (rel, [left, right]) = (self.rel(), self.sides());
        // SAFETY: these are `build_join_rel`'s arguments, and the call sets nothing but the rows.
        unsafe {
            let rows = rel.rows();
            pg_sys::set_joinrel_size_estimates(
                rel.root.raw(),
                rel.raw,
                left.raw,
                right.raw,
                self.special,
                self.clauses,
            );
            (&raw mut (*rel.raw).rows).replace(rows) != rows
        }
    }

    /// If this way makes one side unique, and core has counted its groups by a copy of the
    /// expressions, counts them again by the expressions themselves. Returns whether that differs.
    pub fn recount_unique_side(&self) -> bool {
        let side = match self.join_type {
            JoinType::JOIN_UNIQUE_OUTER => self.outer,
            JoinType::JOIN_UNIQUE_INNER => self.inner,
            _ => return false,
        };
        // A partition's expressions are copies in any case.
        if !compat::COPIES_UNIQUE_EXPRESSIONS || self.rel().parent_rels().is_some() {
            return false;
        }
        // SAFETY: the path is null or a `UniquePath`, and the call is `create_unique_path`'s own.
        unsafe {
            let unique = side
                .info()
                .cheapest_unique_path
                .cast::<pg_sys::UniquePath>();
            if unique.is_null() || (*unique).umethod == pg_sys::UniquePathMethod::UNIQUE_PATH_NOOP {
                return false;
            }
            let (root, expressions) = (side.root.raw(), self.special().semi_rhs_exprs);
            let groups =
                pg_sys::estimate_num_groups(root, expressions, side.rows(), null_mut(), null_mut());
            (&raw mut (*unique).path.rows).replace(groups) != groups
        }
    }

    /// Offers the nested loops of these two sides again, which calls the whole chain of hooks.
    pub fn add_nested_loops(&mut self) {
        let (root, rel) = (self.rel().root.raw(), self.rel().raw);
        // SAFETY: the arguments are core's own, and it tries an inner join both ways round.
        let add = |outer: AnyRel, inner: AnyRel| unsafe {
            pg_sys::add_paths_to_joinrel(
                root,
                rel,
                outer.raw,
                inner.raw,
                self.join_type,
                self.special,
                self.clauses,
            );
        };
        // A full join has no nested loop, and core would merge it in spite of the setting.
        if self.join_type == JoinType::JOIN_FULL {
            return;
        }
        let _no_merges = NoMerges::new();
        add(self.outer, self.inner);
        if self.join_type == JoinType::JOIN_INNER {
            add(self.inner, self.outer);
        }
    }

    /// Builds this way's paths again, which calls the whole chain of hooks once more.
    pub fn rebuild(&mut self) {
        // A semi join is made both as such and as an inner join with one side made unique. Those
        // ways have the same outer side, so the kind of join tells their paths apart.
        let kind = match self.join_type {
            JoinType::JOIN_UNIQUE_INNER | JoinType::JOIN_UNIQUE_OUTER => JoinType::JOIN_INNER,
            other => other,
        };
        let (root, rel) = (self.rel().root, self.rel().raw);
        // SAFETY: no other relation refers to these paths yet, each kind of join path starts with a
        // `JoinPath`, and the arguments are core's own.
        unsafe {
            let is_kept = |&path: &*mut pg_sys::Path| match Path::new(path).kind() {
                PathKind::Join { outer, .. } => {
                    outer.rel(root).rels() != self.outer.rels()
                        || (*path.cast::<pg_sys::JoinPath>()).jointype != kind
                }
                _ => true,
            };
            for paths in [&raw mut (*rel).pathlist, &raw mut (*rel).partial_pathlist] {
                *paths = list::of(list::pointers(*paths).filter(is_kept));
            }
            if (*rel).pathlist.is_null() && (*rel).partial_pathlist.is_null() {
                (*rel).ppilist = null_mut();
            }
            pg_sys::add_paths_to_joinrel(
                root.raw(),
                rel,
                self.outer.raw,
                self.inner.raw,
                self.join_type,
                self.special,
                self.clauses,
            );
        }
    }
}
