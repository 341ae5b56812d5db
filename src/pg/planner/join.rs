//! One way to make a join from two sides, as `add_paths_to_joinrel` got it.

use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::JoinType;

use super::any_rel::AnyRel;
use super::clause::Clause;
use super::path::{Path, PathKind};
use super::rel_set::RelSet;
use super::root::Root;
use crate::pg::expr::Expr;
use crate::pg::infallible;
use crate::pg::list;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
}

/// A join that is not an inner one.
pub struct SpecialJoin {
    pub kind: JoinKind,
    /// The least that its left side must hold, and all that the query puts on its right.
    pub left: RelSet,
    pub right: RelSet,
}

#[derive(Clone, Copy)]
pub struct Join {
    pub rel: AnyRel,
    pub outer: AnyRel,
    pub inner: AnyRel,
    join_type: JoinType::Type,
    special: *mut pg_sys::SpecialJoinInfo,
    clauses: *mut pg_sys::List,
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

impl Root {
    pub fn special_joins(self) -> Vec<SpecialJoin> {
        // SAFETY: the list and its sets are the planner's.
        unsafe {
            let describe = |info: *mut pg_sys::SpecialJoinInfo| SpecialJoin {
                kind: kind_of((*info).jointype),
                left: RelSet::new((*info).min_lefthand),
                right: RelSet::new((*info).syn_righthand),
            };
            list::pointers((*self.0).join_info_list)
                .map(describe)
                .collect()
        }
    }
}

impl Join {
    /// # Safety
    /// The arguments are those of a running `set_join_pathlist_hook`.
    pub(in crate::pg) unsafe fn new(
        root: Root,
        rels: [*mut pg_sys::RelOptInfo; 3],
        join_type: JoinType::Type,
        extra: &pg_sys::JoinPathExtraData,
    ) -> Self {
        let [rel, outer, inner] = rels.map(|raw| AnyRel { root, raw });
        Self {
            rel,
            outer,
            inner,
            join_type,
            special: extra.sjinfo,
            clauses: extra.restrictlist,
        }
    }

    fn special(&self) -> &pg_sys::SpecialJoinInfo {
        // SAFETY: core passes one for every join, inner ones too.
        unsafe { &*self.special }
    }

    /// Whether this is one of the many orders that GEQO tries, each in memory of its own, and throws away.
    pub fn is_trial(self) -> bool {
        self.is_genetic() && !self.is_lasting()
    }

    /// Whether it is part of the order that GEQO has chosen.
    pub fn is_chosen(self) -> bool {
        self.is_genetic() && self.is_lasting()
    }

    fn is_genetic(self) -> bool {
        // SAFETY: the root is the planner's. Only the exhaustive search has levels.
        unsafe { (*self.rel.root.0).join_rel_level.is_null() }
    }

    fn is_lasting(self) -> bool {
        // SAFETY: both structs are the planner's, and the relation is a chunk of its own.
        unsafe {
            pg_sys::GetMemoryChunkContext(self.rel.raw.cast()) == (*self.rel.root.0).planner_cxt
        }
    }

    pub fn kind(self) -> JoinKind {
        kind_of(self.special().jointype)
    }

    /// The left and the right side of [`Join::kind`], which need not be the outer and the inner.
    pub fn sides(self) -> [AnyRel; 2] {
        // SAFETY: both sets are the planner's.
        match unsafe {
            infallible::bms_is_subset(self.special().min_righthand, (*self.outer.raw).relids)
        } {
            true => [self.inner, self.outer],
            false => [self.outer, self.inner],
        }
    }

    /// The clauses that decide which rows match, and those that filter an outer join's result.
    pub fn clauses(self) -> (Vec<Clause>, Vec<Clause>) {
        let is_outer = !matches!(self.kind(), JoinKind::Inner | JoinKind::Semi);
        // SAFETY: the list holds the planner's clauses. The test mirrors `RINFO_IS_PUSHED_DOWN`.
        unsafe {
            let is_filter = |info: *mut pg_sys::RestrictInfo| {
                is_outer
                    && ((*info).is_pushed_down
                        || !infallible::bms_is_subset(
                            (*info).required_relids,
                            (*self.rel.raw).relids,
                        ))
            };
            list::pointers(self.clauses)
                .map(|info| Clause::new(info))
                .partition(|clause| !is_filter(clause.info))
        }
    }

    /// Core's share of all pairs of rows that pass the clauses.
    pub fn inner_selectivity(self, clauses: &[Clause]) -> f64 {
        let mut as_inner = pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_INNER,
            ..*self.special()
        };
        self.selectivity(clauses, &mut as_inner)
    }

    /// Core's share of the join's rows that pass the clauses.
    pub fn filter_selectivity(self, clauses: &[Clause]) -> f64 {
        self.selectivity(clauses, self.special)
    }

    fn selectivity(self, clauses: &[Clause], special: *mut pg_sys::SpecialJoinInfo) -> f64 {
        if clauses.is_empty() {
            return 1.0;
        }
        // SAFETY: the clauses are the join's, and `special` describes its sides.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.rel.root.0,
                list::of(clauses.iter().map(|c| c.node())),
                0,
                (*special).jointype,
                special,
            )
        }
    }

    /// Sets the join's size, and that of the paths that it already has.
    pub fn resize(self, rows: f64) {
        // SAFETY: sizes only steer the choice among valid paths.
        unsafe {
            let (before, rows) = (self.rel.rows(), infallible::clamp_row_est(rows));
            (*self.rel.raw).rows = rows;
            for path in self.rel.paths() {
                let is_whole = path.required_rels().is_empty() && path.rows() == before;
                path.set_rows(if is_whole {
                    rows
                } else {
                    (path.rows() * rows / before).min(rows)
                });
            }
        }
    }

    /// Builds this way's paths again, which calls the whole chain of hooks once more.
    pub fn rebuild(self) {
        // A semi join is made both as such and as an inner join with one side made unique. Those ways
        // have the same outer side, so the kind of join tells their paths apart.
        let kind = if self.makes_unique() {
            JoinType::JOIN_INNER
        } else {
            self.join_type
        };
        let is_kept = |&path: &*mut pg_sys::Path| match Path(path).kind() {
            PathKind::Join { outer, .. } => {
                // SAFETY: each kind of join path starts with a `JoinPath`.
                outer.rels() != self.outer.rels()
                    || unsafe { (*path.cast::<pg_sys::JoinPath>()).jointype } != kind
            }
            _ => true,
        };
        // SAFETY: no other relation refers to these paths yet, and the arguments are core's own.
        unsafe {
            let rel = self.rel.raw;
            for paths in [&raw mut (*rel).pathlist, &raw mut (*rel).partial_pathlist] {
                *paths = list::of(list::pointers(*paths).filter(is_kept));
            }
            if (*rel).pathlist.is_null() && (*rel).partial_pathlist.is_null() {
                (*rel).ppilist = null_mut();
            }
            pg_sys::add_paths_to_joinrel(
                self.rel.root.0,
                rel,
                self.outer.raw,
                self.inner.raw,
                self.join_type,
                self.special,
                self.clauses,
            );
        }
    }

    /// Whether this way makes one side unique, and then joins it as an inner join would.
    pub fn makes_unique(self) -> bool {
        matches!(
            self.join_type,
            JoinType::JOIN_UNIQUE_INNER | JoinType::JOIN_UNIQUE_OUTER
        )
    }

    /// What the right side of a semi join could be made unique on.
    pub fn unique_expressions(self) -> Vec<Expr> {
        let special = self.special();
        // SAFETY: the sets and the list are the planner's.
        unsafe {
            let is_whole = self.kind() == JoinKind::Semi
                && infallible::bms_equal(special.syn_righthand, (*self.sides()[1].raw).relids);
            list::pointers::<pg_sys::Node>(special.semi_rhs_exprs)
                .filter(|_| is_whole)
                .map(|expr| Expr::new(expr))
                .collect()
        }
    }

    /// Has core size the unique right side again, if [`Join::unique_expressions`] has any.
    pub fn remake_unique_side(self) {
        let right = self.sides()[1].raw;
        // SAFETY: these are the arguments that core itself uses. The old path stays valid for
        // whatever refers to it.
        unsafe {
            let (earlier, could_hash) =
                ((*right).cheapest_unique_path, (*self.special).semi_can_hash);
            (*right).cheapest_unique_path = null_mut();
            let input = (*right).cheapest_total_path;
            let remade = pg_sys::create_unique_path(self.rel.root.0, right, input, self.special);
            // The values may now seem too many to hash, and have no order. But core has already
            // allowed joins that need this side unique, and would follow a null pointer.
            if remade.is_null() && !earlier.is_null() {
                (*right).cheapest_unique_path = earlier;
                (*self.special).semi_can_hash = could_hash;
            }
        }
    }
}
