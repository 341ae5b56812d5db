//! One way to produce a relation's rows.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::clause::Clause;
use super::index::IndexPath;
use super::rel_set::RelSet;
use super::root::Root;
use crate::pg::expr::Expr;
use crate::pg::infallible;
use crate::pg::list;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Path(pub(super) *mut pg_sys::Path);

pub enum PathKind {
    Sequential,
    Index(IndexPath),
    /// With its one index scan, if it combines none.
    Bitmap(Option<IndexPath>),
    /// `streams` is false if it reads all its outer rows before it gives any.
    Join {
        outer: Path,
        inner: Path,
        is_nested_loop: bool,
        is_hashed: bool,
        streams: bool,
    },
    Append,
    Other,
}

/// A column of an ordered index, as a scan meets its values.
pub struct IndexKey {
    pub expr: Expr,
    pub family: Oid,
    pub collation: Oid,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

impl Path {
    fn data(&self) -> &pg_sys::Path {
        // SAFETY: a handle is used only while its path is in a list, or below one that is.
        unsafe { &*self.0 }
    }

    pub fn rows(self) -> f64 {
        self.data().rows
    }

    pub fn startup_cost(self) -> f64 {
        self.data().startup_cost
    }

    pub fn total_cost(self) -> f64 {
        self.data().total_cost
    }

    pub fn set_costs(self, startup: f64, total: f64) {
        // SAFETY: costs only steer the choice among valid paths.
        unsafe { ((*self.0).startup_cost, (*self.0).total_cost) = (startup, total) };
    }

    /// For a parameterized path, this sets the rows of all that share its parameters.
    pub fn set_rows(self, rows: f64) {
        // SAFETY: as for the costs.
        unsafe {
            (*self.0).rows = infallible::clamp_row_est(rows);
            if let Some(parameters) = (*self.0).param_info.as_mut() {
                parameters.ppi_rows = (*self.0).rows;
            }
        }
    }

    /// The relations that it scans.
    pub fn rels(self) -> RelSet {
        // SAFETY: every path has a parent.
        unsafe { RelSet::new((*self.data().parent).relids) }
    }

    /// The relations that it takes values from.
    pub fn required_rels(self) -> RelSet {
        // SAFETY: the pointers are null or the planner's.
        unsafe {
            self.data()
                .param_info
                .as_ref()
                .map_or_else(RelSet::default, |info| RelSet::new(info.ppi_req_outer))
        }
    }

    /// The join clauses that a parameterized scan applies.
    pub fn parameter_clauses(self) -> Vec<Clause> {
        // SAFETY: the list holds the planner's clauses.
        unsafe {
            self.data()
                .param_info
                .as_ref()
                .map_or_else(Vec::new, |info| {
                    list::pointers(info.ppi_clauses)
                        .map(|info| Clause::new(info))
                        .collect()
                })
        }
    }

    /// How many of the sort keys that the query wants it delivers, and how many those are.
    pub fn sorted_keys(self, root: Root) -> (usize, usize) {
        // SAFETY: both are lists of canonical path keys, which are equal only if identical.
        let (own, wanted) = unsafe {
            (
                list::pointers::<pg_sys::PathKey>(self.data().pathkeys),
                list::pointers::<pg_sys::PathKey>((*root.0).query_pathkeys),
            )
        };
        (
            own.zip(wanted.clone())
                .take_while(|(own, wanted)| own == wanted)
                .count(),
            wanted.len(),
        )
    }

    pub fn kind(self) -> PathKind {
        let join = |is_nested_loop, is_hashed, streams| {
            // SAFETY: each kind of join path starts with a `JoinPath`.
            let join = unsafe { &*self.0.cast::<pg_sys::JoinPath>() };
            PathKind::Join {
                outer: Self(join.outerjoinpath),
                inner: Self(join.innerjoinpath),
                is_nested_loop,
                is_hashed,
                streams,
            }
        };
        // SAFETY: the tag names the struct.
        unsafe {
            match self.data().type_ {
                NodeTag::T_Path if self.data().pathtype == NodeTag::T_SeqScan => {
                    PathKind::Sequential
                }
                NodeTag::T_IndexPath => PathKind::Index(IndexPath(self.0.cast())),
                NodeTag::T_BitmapHeapPath => {
                    let tree = (*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                    PathKind::Bitmap(
                        ((*tree).type_ == NodeTag::T_IndexPath).then_some(IndexPath(tree.cast())),
                    )
                }
                NodeTag::T_NestPath => join(true, false, true),
                NodeTag::T_HashPath => join(false, true, true),
                NodeTag::T_MergePath => join(
                    false,
                    false,
                    (*self.0.cast::<pg_sys::MergePath>())
                        .outersortkeys
                        .is_null(),
                ),
                NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath => PathKind::Append,
                _ => PathKind::Other,
            }
        }
    }
}

impl IndexPath {
    /// Empty unless the scan follows the index's order.
    pub fn keys(self) -> Vec<IndexKey> {
        // SAFETY: an ordered index has these arrays, with an entry for each key column.
        unsafe {
            let (path, index) = (&*self.0, &*(*self.0).indexinfo);
            if index.sortopfamily.is_null() || !path.indexorderbys.is_null() {
                return Vec::new();
            }
            let key = |(position, entry): (usize, *mut pg_sys::TargetEntry)| IndexKey {
                expr: Expr::new((*entry).expr),
                family: *index.sortopfamily.add(position),
                collation: *index.indexcollations.add(position),
                is_descending: *index.reverse_sort.add(position) != self.is_backward(),
                has_nulls_first: *index.nulls_first.add(position) != self.is_backward(),
            };
            list::pointers(index.indextlist)
                .take(index.nkeycolumns as usize)
                .enumerate()
                .map(key)
                .collect()
        }
    }

    pub fn index(self) -> Oid {
        // SAFETY: the path is the planner's.
        unsafe { (*(*self.0).indexinfo).indexoid }
    }

    /// 0 for an expression.
    pub fn first_column(self) -> pg_sys::AttrNumber {
        // SAFETY: the path is the planner's, and its index has at least one key.
        unsafe { *(*(*self.0).indexinfo).indexkeys as pg_sys::AttrNumber }
    }

    pub fn is_backward(self) -> bool {
        // SAFETY: the path is the planner's.
        unsafe { (*self.0).indexscandir == pg_sys::ScanDirection::BackwardScanDirection }
    }

    /// The share of the table that it fetches.
    pub fn selectivity(self) -> f64 {
        // SAFETY: the path is the planner's.
        unsafe { (*self.0).indexselectivity }
    }

    /// Whether the index itself tests the clause, or holds only rows that pass it.
    pub fn applies(self, clause: Clause) -> bool {
        // SAFETY: the lists hold the planner's clauses.
        unsafe {
            let (path, index) = (&*self.0, &*(*self.0).indexinfo);
            list::pointers::<pg_sys::IndexClause>(path.indexclauses)
                .any(|own| (*own).rinfo == clause.info)
                || (!index.indpred.is_null()
                    && pg_sys::predicate_implied_by(
                        list::of([clause.expr.raw()]),
                        index.indpred,
                        false,
                    ))
        }
    }

    /// Sets how many entries a partial index has.
    pub fn set_entries(self, entries: f64) {
        // SAFETY: it only steers costs.
        unsafe { (*(*self.0).indexinfo).tuples = entries.max(1.0) };
    }
}
