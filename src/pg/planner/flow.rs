//! How a path's rows come from those of its inputs.

use pgrx::pg_sys::{self, NodeTag::*};
use smallvec::SmallVec;

use super::path::{JoinMethod, Path, PathKind};
use super::root::Root;
use crate::pg::expr::{Expr, Form};
use crate::pg::{compat, hedge, list};

pub enum Flow<'p> {
    /// Reads a table, sequentially or by indexes.
    Scan,
    Join(JoinFlow<'p>),
    /// Reads its inputs one after another.
    Append(SmallVec<[Path<'p>; 2]>),
    /// Reads its inputs side by side.
    Merge(SmallVec<[Path<'p>; 2]>),
    /// Gives a row for each that it reads, as it reads it.
    Pass(Path<'p>),
    /// Gives rows as it reads, but may read any number for one.
    Sift(Path<'p>),
    /// Reads all its input before it gives a row.
    Block(Path<'p>),
    /// Its input runs in parallel workers.
    Gather(Path<'p>),
    /// The `LIMIT` of a subquery, or the first plan of its hedge.
    Limit(Path<'p>),
    Subquery {
        root: Root<'p>,
        input: Path<'p>,
    },
    /// Rows that no path accounts for, as those of a function, a CTE or a foreign table.
    Opaque,
}

#[derive(Clone, Copy)]
pub struct JoinFlow<'p> {
    pub outer: Path<'p>,
    pub inner: Path<'p>,
    pub method: JoinMethod,
    /// It reads no further than an outer row's first partner.
    pub wants_one_partner: bool,
}

impl<'p> Path<'p> {
    /// `root` is its query level.
    pub fn flow(self, root: Root<'p>) -> Flow<'p> {
        match self.kind() {
            PathKind::Sequential | PathKind::Index(_) | PathKind::Bitmap(_) => return Flow::Scan,
            PathKind::Join {
                outer,
                inner,
                method,
            } => {
                // SAFETY: each kind of join path starts with a `JoinPath`.
                let join = unsafe { &*self.raw().cast::<pg_sys::JoinPath>() };
                let is_test = [pg_sys::JoinType::JOIN_SEMI, pg_sys::JoinType::JOIN_ANTI]
                    .contains(&join.jointype);
                return Flow::Join(JoinFlow {
                    outer,
                    inner,
                    method,
                    wants_one_partner: is_test || join.inner_unique,
                });
            }
            PathKind::Append | PathKind::Other => {}
        }
        if self.data().type_ == T_SubqueryScanPath {
            // SAFETY: the tag names the struct, whose relation has the subquery's root.
            return unsafe {
                Flow::Subquery {
                    root: Root::new((*self.rel(root).raw).subroot),
                    input: Self::new((*self.raw().cast::<pg_sys::SubqueryScanPath>()).subpath),
                }
            };
        }
        let inputs = self.inputs();
        match (self.data().type_, inputs.first().copied()) {
            (T_AppendPath, _) => Flow::Append(inputs),
            (T_MergeAppendPath, _) => Flow::Merge(inputs),
            (_, None) => Flow::Opaque,
            (T_ProjectionPath | T_MaterialPath | T_MemoizePath, Some(input)) => Flow::Pass(input),
            (T_GatherPath | T_GatherMergePath, Some(input)) => Flow::Gather(input),
            (T_LimitPath | T_CustomPath, Some(input)) => Flow::Limit(input),
            (T_SortPath | T_UniquePath, Some(input)) => Flow::Block(input),
            (T_AggPath | T_GroupingSetsPath, Some(input)) if self.data().pathkeys.is_null() => {
                Flow::Block(input)
            }
            (_, Some(input)) => Flow::Sift(input),
        }
    }

    /// For a merge join: the two sides of its first clause, and whether it meets their greatest
    /// values first.
    pub fn first_merge_key(self) -> Option<([Expr<'p>; 2], bool)> {
        if self.data().type_ != T_MergePath {
            return None;
        }
        // SAFETY: the tag names the struct, and its lists hold clauses and path keys.
        unsafe {
            let merge = &*self.raw().cast::<pg_sys::MergePath>();
            let clause = list::pointers::<pg_sys::RestrictInfo>(merge.path_mergeclauses).next()?;
            let Form::Operator(equality) = Expr::new((*clause).clause).form() else {
                return None;
            };
            let key = list::pointers::<pg_sys::PathKey>(merge.outersortkeys)
                .chain(list::pointers((*merge.jpath.outerjoinpath).pathkeys))
                .next()?;
            Some((
                [equality.left, equality.right],
                compat::is_descending(&*key),
            ))
        }
    }

    /// For a merge join that tests nothing but its keys, and ends when its outer side does: how many
    /// keys it has.
    pub fn keys_of_plain_merge(self) -> Option<usize> {
        use pg_sys::JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};
        // SAFETY: the tag names the struct, and its lists hold clauses.
        unsafe {
            let is_merge = self.data().type_ == T_MergePath;
            let merge = is_merge.then(|| &*self.raw().cast::<pg_sys::MergePath>())?;
            let [keys, clauses] = [merge.path_mergeclauses, merge.jpath.joinrestrictinfo]
                .map(|all| list::pointers::<pg_sys::RestrictInfo>(all).count());
            let ends_with_outer =
                [JOIN_INNER, JOIN_LEFT, JOIN_SEMI, JOIN_ANTI].contains(&merge.jpath.jointype);
            (ends_with_outer && keys == clauses).then_some(keys)
        }
    }

    /// With those of all parallel workers.
    pub fn all_rows(self) -> f64 {
        if self.data().parallel_workers > 0 {
            // SAFETY: every path has a parent.
            self.rows().max(unsafe { (*self.data().parent).rows })
        } else {
            self.rows()
        }
    }

    /// How often it uses a method that a setting or a hint has switched off.
    pub fn disabled_methods(self) -> u32 {
        compat::disabled_methods(self.data())
    }

    pub fn is_hedge(self) -> bool {
        // SAFETY: the handle is valid.
        unsafe { hedge::is_hedge(self.raw()) }
    }
}
