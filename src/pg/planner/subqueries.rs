//! How one query level's result becomes a relation of another.

use code_estimate::SetOperation;
use code_estimate::tuning::MAX_NESTING;
use pgrx::pg_sys::{self, NodeTag, RTEKind};

use super::path::Path;
use super::rel::Rel;
use super::root::Root;
use crate::pg::expr::{Expr, NodeId};
use crate::pg::{Attno, list};

/// The tree of a level that is a set operation.
pub enum SetTree<'h> {
    Branch(Rel<'h>),
    Operation {
        operation: SetOperation,
        sides: Box<[SetTree<'h>; 2]>,
    },
}

impl<'h> Rel<'h> {
    /// Whether its rows are those of other query levels.
    #[inline]
    pub fn is_subquery(self) -> bool {
        [RTEKind::RTE_SUBQUERY, RTEKind::RTE_CTE].contains(&self.entry().rtekind)
    }

    /// Whether it is a recursive CTE's reference to itself.
    pub fn is_work_table(self) -> bool {
        self.entry().rtekind == RTEKind::RTE_CTE && self.entry().self_reference
    }

    pub fn is_lateral(self) -> bool {
        !self.info().lateral_relids.is_null()
    }

    /// The level that gives its rows, once that is planned. For a work table, the seed's.
    pub fn subquery(self) -> Option<Root<'h>> {
        // SAFETY: a subquery's root outlasts the planning. The search mirrors `set_cte_pathlist` and
        // `set_worktable_pathlist`.
        unsafe {
            let entry = self.entry();
            let mut levels = std::iter::once(self.root).chain(self.root.levels_above());
            let root = if entry.rtekind != RTEKind::RTE_CTE {
                self.info().subroot
            } else if entry.self_reference {
                let union = levels.nth((entry.ctelevelsup as usize).checked_sub(1)?)?;
                (*(*union.raw()).non_recursive_path.as_ref()?.parent).subroot
            } else {
                let owner = levels.nth(entry.ctelevelsup as usize)?;
                let mut ctes = list::pointers::<pg_sys::CommonTableExpr>(owner.query().cteList);
                let position =
                    ctes.position(|cte| libc::strcmp((*cte).ctename, entry.ctename) == 0)?;
                let plan = list::integers((*owner.raw()).cte_plan_ids).nth(position)?;
                list::pointers((*(*owner.raw()).glob).subroots)
                    .nth(usize::try_from(plan - 1).ok()?)?
            };
            (!root.is_null()).then(|| Root::new(root))
        }
    }

    /// For a child: what stands for each of its parent's columns.
    pub fn parents_columns(self) -> Vec<Option<Expr<'h>>> {
        let columns = self.append_info().map(|info| info.translated_vars);
        // SAFETY: the list holds expressions, and nulls for dropped columns.
        unsafe {
            let columns = list::pointers::<pg_sys::Node>(columns.unwrap_or_default());
            columns
                .map(|column| (!column.is_null()).then(|| Expr::new(column)))
                .collect()
        }
    }

    /// For a subquery, whose paths core has built while it sized the level's relations.
    pub fn resize_with_paths(self, tuples: f64, rows: f64) {
        let before = self.rows();
        self.resize(tuples, rows);
        let factor = self.rows() / before;
        // SAFETY: the lists hold this relation's paths and their parameters' sizes, which only steer
        // the choice among valid paths.
        unsafe {
            for paths in [self.info().pathlist, self.info().partial_pathlist] {
                for path in list::pointers(paths).map(|path| Path::new(path)) {
                    path.set_rows(path.rows() * factor);
                }
            }
        }
    }
}

impl<'h> Root<'h> {
    /// What each column of its result is.
    pub fn results(self) -> Vec<Expr<'h>> {
        // SAFETY: the list holds entries, and those that are no part of the result come last.
        unsafe {
            let targets = list::pointers::<pg_sys::TargetEntry>(self.query().targetList);
            let results = targets.filter(|&target| !(*target).resjunk);
            results.map(|target| Expr::new((*target).expr)).collect()
        }
    }

    /// Those of its result, once it is planned.
    pub fn result_rows(self) -> Option<f64> {
        use pg_sys::UpperRelationKind::UPPERREL_FINAL;
        // SAFETY: the lists hold relations, and their paths.
        unsafe {
            let last = (*self.raw()).upper_rels[UPPERREL_FINAL as usize];
            let rel = list::pointers::<pg_sys::RelOptInfo>(last).next()?;
            Some((*rel).cheapest_total_path.as_ref()?.rows)
        }
    }

    pub fn is_select(self) -> bool {
        self.query().commandType == pg_sys::CmdType::CMD_SELECT
    }

    pub fn is_recursive_union(self) -> bool {
        // SAFETY: the root is the planner's.
        unsafe { (*self.raw()).hasRecursion }
    }

    /// `None` unless it is a set operation that core has not flattened, and whose branches are planned.
    pub fn set_operations(self) -> Option<SetTree<'h>> {
        // SAFETY: the tree is the query's.
        unsafe { self.set_tree(self.query().setOperations, 0) }
    }

    /// # Safety
    /// `node` is null, or part of this level's tree of set operations.
    unsafe fn set_tree(self, node: *mut pg_sys::Node, depth: usize) -> Option<SetTree<'h>> {
        use pg_sys::SetOperation::{SETOP_INTERSECT, SETOP_UNION};
        if depth > MAX_NESTING {
            return None;
        }
        // SAFETY: the tag names the struct.
        unsafe {
            if node.as_ref()?.type_ == NodeTag::T_RangeTblRef {
                let index = (*node.cast::<pg_sys::RangeTblRef>()).rtindex;
                return self.rel(index as usize).map(SetTree::Branch);
            }
            let step = &*node.cast::<pg_sys::SetOperationStmt>();
            Some(SetTree::Operation {
                operation: match (step.op, step.all) {
                    (SETOP_UNION, true) => SetOperation::UnionAll,
                    (SETOP_UNION, false) => SetOperation::Union,
                    (_, true) => return None,
                    (SETOP_INTERSECT, false) => SetOperation::Intersect,
                    (_, false) => SetOperation::Except,
                },
                sides: Box::new([
                    self.set_tree(step.larg, depth + 1)?,
                    self.set_tree(step.rarg, depth + 1)?,
                ]),
            })
        }
    }

    /// The relation of its `FROM` clause that has this range table entry.
    pub fn rel_of_entry(self, entry: NodeId) -> Option<Rel<'h>> {
        self.rels().find(|rel| rel.entry_id() == entry)
    }
}

impl<'h> Expr<'h> {
    /// A copy in the planner's memory, whose columns are those of another relation.
    pub fn moved_to(self, table: usize, number: impl Fn(Attno) -> Attno) -> Self {
        // SAFETY: only the copy's own Var nodes are changed.
        unsafe {
            let copy = Self::new(pg_sys::copyObjectImpl(self.raw().cast()));
            copy.any(&mut |part| {
                if part.tag() == NodeTag::T_Var {
                    let var = &mut *part.raw().cast::<pg_sys::Var>();
                    (var.varno, var.varattno) = (table as i32, number(var.varattno));
                }
                false
            });
            copy
        }
    }
}
