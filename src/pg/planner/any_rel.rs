//! A base relation or a join, as far as they are alike.

use code_estimate::IndexSet;
use pgrx::pg_sys;

use super::rel::Rel;
use super::root::{Root, index_set};
use crate::pg::list;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AnyRel<'h> {
    pub root: Root<'h>,
    pub(super) raw: *mut pg_sys::RelOptInfo,
}

impl<'h> From<Rel<'h>> for AnyRel<'h> {
    fn from(Rel { root, raw }: Rel<'h>) -> Self {
        Self { root, raw }
    }
}

impl<'h> AnyRel<'h> {
    pub(super) fn info(&self) -> &pg_sys::RelOptInfo {
        // SAFETY: it lasts for `'h`, and callers copy what they read at once.
        unsafe { &*self.raw }
    }

    /// The places in the range table that it covers.
    pub fn rels(self) -> IndexSet {
        // SAFETY: the set is the planner's.
        unsafe { index_set(self.info().relids) }
    }

    /// For a join of partitions, the partitioned tables.
    pub fn parent_rels(self) -> Option<IndexSet> {
        // SAFETY: the set is the planner's.
        Some(unsafe { index_set(self.info().top_parent_relids) }).filter(|rels| !rels.is_empty())
    }

    /// Whether it is the whole of its query level's FROM clause.
    pub fn is_top(self) -> bool {
        self.root.base_rels().is_subset_of(&self.rels())
    }

    pub fn rows(self) -> f64 {
        self.info().rows
    }

    /// Of tables, or of their partitions.
    pub fn is_join(self) -> bool {
        use pg_sys::RelOptKind::{RELOPT_JOINREL, RELOPT_OTHER_JOINREL};
        [RELOPT_JOINREL, RELOPT_OTHER_JOINREL].contains(&self.info().reloptkind)
    }

    /// `None` for a join.
    pub fn as_base(self) -> Option<Rel<'h>> {
        (self.info().relid != 0).then_some(Rel {
            root: self.root,
            raw: self.raw,
        })
    }

    /// The whole of a query level's FROM clause, once that is planned.
    pub fn top_of(root: Root<'h>) -> Option<Self> {
        if let Some(only) = root.base_rels().only() {
            return root.rel(only).map(Self::from);
        }
        // SAFETY: the list holds the level's joins. GEQO takes those of its trials out again.
        let joins = unsafe { list::pointers((*root.raw()).join_rel_list) };
        joins
            .map(|raw| Self { root, raw })
            .find(|join| join.is_top())
    }
}
