//! One way to produce a relation's rows.

use std::marker::PhantomData;

use code_estimate::IndexSet;
use pgrx::pg_sys::{self, NodeTag};
use smallvec::{SmallVec, smallvec};

use super::any_rel::AnyRel;
use super::clause::Clause;
use super::index::IndexPath;
use super::root::{Root, index_set};
use crate::pg::{hedge, infallible, list};

/// A path that nothing frees during `'p`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Path<'p>(*mut pg_sys::Path, PhantomData<&'p pg_sys::Path>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinMethod {
    NestedLoop,
    Hash,
    Merge {
        sorts_outer: bool,
        sorts_inner: bool,
    },
}

pub enum PathKind<'p> {
    Sequential,
    Index(IndexPath<'p>),
    /// With its one index scan, if it combines none.
    Bitmap(Option<IndexPath<'p>>),
    Join {
        outer: Path<'p>,
        inner: Path<'p>,
        method: JoinMethod,
    },
    Append,
    Other,
}

impl<'p> Path<'p> {
    /// # Safety
    /// `raw` is a path that lasts for `'p`.
    pub(super) unsafe fn new(raw: *mut pg_sys::Path) -> Self {
        Self(raw, PhantomData)
    }

    pub(super) fn raw(self) -> *mut pg_sys::Path {
        self.0
    }

    pub(super) fn data(&self) -> &pg_sys::Path {
        // SAFETY: it lasts for `'p`, and callers copy what they read at once.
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

    /// What core charges for stopping after a share of the path's rows.
    pub fn cost_of_share(self, share: f64) -> f64 {
        self.startup_cost() + share * (self.total_cost() - self.startup_cost())
    }

    /// Whether it has the order that its query level wants of its scans and joins.
    pub fn has_wanted_order(self, root: Root) -> bool {
        // SAFETY: both are lists of path keys.
        unsafe { pg_sys::pathkeys_contained_in((*root.raw()).query_pathkeys, self.data().pathkeys) }
    }

    /// Whether it gives each parallel worker a part of the rows.
    pub fn is_partial(self) -> bool {
        // SAFETY: every path has a parent, whose list holds paths.
        unsafe { list::pointers((*self.data().parent).partial_pathlist).any(|path| path == self.0) }
    }

    pub fn set_costs(self, startup: f64, total: f64) {
        // SAFETY: costs only steer the choice among valid paths.
        unsafe { ((*self.0).startup_cost, (*self.0).total_cost) = (startup, total) };
    }

    /// The startup cost stays, unless it would exceed `total`.
    pub fn set_total_cost(self, total: f64) {
        self.set_costs(self.startup_cost().min(total), total);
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

    /// The relation whose rows it gives. `root` is its query level.
    pub fn rel(self, root: Root<'p>) -> AnyRel<'p> {
        AnyRel {
            root,
            raw: self.data().parent,
        }
    }

    /// The relations that it takes values from.
    pub fn required_rels(self) -> IndexSet {
        // SAFETY: the pointers are null or the planner's.
        unsafe {
            self.data()
                .param_info
                .as_ref()
                .map_or_else(IndexSet::default, |info| index_set(info.ppi_req_outer))
        }
    }

    /// The join clauses that a parameterized scan applies.
    pub fn parameter_clauses(self) -> Vec<Clause<'p>> {
        // SAFETY: the list holds the planner's clauses.
        unsafe {
            let Some(info) = self.data().param_info.as_ref() else {
                return Vec::new();
            };
            list::pointers(info.ppi_clauses)
                .map(|info| Clause::new(info))
                .collect()
        }
    }

    pub fn kind(self) -> PathKind<'p> {
        // SAFETY: the tag names the struct, and each kind of join path starts with a `JoinPath`. A
        // path's inputs are never freed.
        unsafe {
            let join = |method| {
                let join = &*self.0.cast::<pg_sys::JoinPath>();
                PathKind::Join {
                    outer: Self::new(join.outerjoinpath),
                    inner: Self::new(join.innerjoinpath),
                    method,
                }
            };
            match self.data().type_ {
                NodeTag::T_Path if self.data().pathtype == NodeTag::T_SeqScan => {
                    PathKind::Sequential
                }
                NodeTag::T_IndexPath => PathKind::Index(IndexPath::new(self.0.cast())),
                NodeTag::T_BitmapHeapPath => {
                    let tree = (*self.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                    PathKind::Bitmap(
                        ((*tree).type_ == NodeTag::T_IndexPath)
                            .then(|| IndexPath::new(tree.cast())),
                    )
                }
                NodeTag::T_NestPath => join(JoinMethod::NestedLoop),
                NodeTag::T_HashPath => join(JoinMethod::Hash),
                NodeTag::T_MergePath => {
                    let merge = &*self.0.cast::<pg_sys::MergePath>();
                    join(JoinMethod::Merge {
                        sorts_outer: !merge.outersortkeys.is_null(),
                        sorts_inner: !merge.innersortkeys.is_null(),
                    })
                }
                NodeTag::T_AppendPath | NodeTag::T_MergeAppendPath => PathKind::Append,
                _ => PathKind::Other,
            }
        }
    }

    /// The one index that it reads, if so.
    pub fn index(self) -> Option<IndexPath<'p>> {
        match self.kind() {
            PathKind::Index(index) | PathKind::Bitmap(Some(index)) => Some(index),
            _ => None,
        }
    }

    /// Whether it keeps its rows for the next time that it is run.
    pub fn is_cached(self) -> bool {
        [NodeTag::T_MaterialPath, NodeTag::T_MemoizePath].contains(&self.data().type_)
    }

    /// The paths of its own query level that it reads.
    pub fn inputs(self) -> SmallVec<[Self; 2]> {
        let fields = self.input_fields().into_iter();
        // SAFETY: each field holds a path, and a path's inputs are never freed.
        fields.map(|field| unsafe { Self::new(*field) }).collect()
    }

    /// Where it points to those.
    pub(super) fn input_fields(self) -> SmallVec<[*mut *mut pg_sys::Path; 2]> {
        use NodeTag::*;
        // SAFETY: the tag names the struct. Each in the first group has its input right after the
        // path.
        unsafe {
            let all = |paths: *mut pg_sys::List| {
                let positions = 0..list::pointers::<pg_sys::Path>(paths).len();
                (positions.map(|position| (*paths).elements.add(position).cast())).collect()
            };
            match (self.data().type_, self.kind()) {
                (
                    T_AggPath
                    | T_GatherPath
                    | T_GatherMergePath
                    | T_GroupPath
                    | T_GroupingSetsPath
                    | T_IncrementalSortPath
                    | T_LimitPath
                    | T_LockRowsPath
                    | T_MaterialPath
                    | T_MemoizePath
                    | T_ModifyTablePath
                    | T_ProjectSetPath
                    | T_ProjectionPath
                    | T_SortPath
                    | T_UniquePath
                    | T_UpperUniquePath
                    | T_WindowAggPath,
                    _,
                ) => smallvec![&raw mut (*self.0.cast::<pg_sys::MaterialPath>()).subpath],
                (T_AppendPath, _) => all((*self.0.cast::<pg_sys::AppendPath>()).subpaths),
                (T_MergeAppendPath, _) => all((*self.0.cast::<pg_sys::MergeAppendPath>()).subpaths),
                (T_CustomPath, _) if hedge::is_hedge(self.0) => {
                    all((*self.0.cast::<pg_sys::CustomPath>()).custom_paths)
                }
                (_, PathKind::Join { .. }) => {
                    let join = self.0.cast::<pg_sys::JoinPath>();
                    smallvec![
                        &raw mut (*join).outerjoinpath,
                        &raw mut (*join).innerjoinpath
                    ]
                }
                _ => SmallVec::new(),
            }
        }
    }
}
