//! The last step in planning a query level that stops early: choosing the path below its `LIMIT`.

use std::ptr::null_mut;

use code_estimate::Budgets;
use pgrx::pg_sys::{self, NodeTag};

use super::bitmaps;
use super::path::Path;
use super::paths::Paths;
use super::planning::Planning;
use super::rel::Rel;
use super::root::Root;
use crate::pg::hedge::{self, Counting, Terms};
use crate::pg::list;

#[derive(Clone, Copy)]
struct Limit {
    /// As core estimates them: 0 if absent, and negative if not known.
    offset: i64,
    count: i64,
}

/// Nothing frees its candidates, so they last as long as the hook's call.
pub struct Ending<'p, 'h> {
    pub root: Root<'h>,
    output: &'p mut Paths<'h>,
    /// The relation whose paths have the level's rows in their order, before any `LIMIT`.
    input: *mut pg_sys::RelOptInfo,
    target: *mut pg_sys::PathTarget,
    limit: Option<Limit>,
}

pub struct Hedged<'h> {
    pub first: Path<'h>,
    pub second: Path<'h>,
    pub budgets: Budgets,
    /// Bitmap scans among their inputs that are to be plain index scans, which can be paused.
    pub bitmaps_to_replace: Vec<Path<'h>>,
}

impl<'p, 'h> Ending<'p, 'h> {
    /// `None` if the level reads all its rows, or the level above decides how many.
    ///
    /// # Safety
    /// The arguments are those of a running `create_upper_paths_hook`, at its final stage.
    pub(in crate::pg) unsafe fn of_level(
        output: &'p mut Paths<'h>,
        input: *mut pg_sys::RelOptInfo,
        extra: &pg_sys::FinalPathExtraData,
    ) -> Option<Self> {
        let root = output.rel.root;
        // SAFETY: the root is the planner's.
        let (fraction, target) = unsafe {
            let targets = (*root.raw()).upper_targets;
            let last = pg_sys::UpperRelationKind::UPPERREL_FINAL as usize;
            ((*root.raw()).tuple_fraction, targets[last])
        };
        let decides = extra.count_est != 0 || !root.is_in_from_clause() || takes_over_limit(root);
        let is_select = root.query().commandType == pg_sys::CmdType::CMD_SELECT;
        if fraction <= 0.0 || !decides || !is_select || target.is_null() {
            return None;
        }
        // With nothing on top of them, core has moved the paths to the output, and freed some.
        let is_wrapped = extra.limit_needed || !root.query().rowMarks.is_null();
        Some(Self {
            root,
            input: if is_wrapped { input } else { output.rel.raw },
            output,
            target,
            limit: extra.limit_needed.then_some(Limit {
                offset: extra.offset_est,
                count: extra.count_est,
            }),
        })
    }

    /// Core plans `min(x)` as a level with `ORDER BY x LIMIT 1`, which ends with its table's paths.
    pub(in crate::pg) fn of_min_or_max(output: &'p mut Paths<'h>) -> Option<Self> {
        let root = output.rel.root;
        if !output.rel.as_base()?.is_base() {
            return None;
        }
        // SAFETY: this mirrors `create_pathtarget` in `build_minmax_path`.
        let target = unsafe {
            let target = pg_sys::make_pathtarget_from_tlist((*root.raw()).processed_tlist);
            pg_sys::set_pathtarget_cost_width(root.raw(), target)
        };
        Some(Self {
            root,
            input: output.rel.raw,
            output,
            target,
            limit: Some(Limit {
                offset: 0,
                count: 1,
            }),
        })
    }

    /// Core's paths for the level's rows in their order. Empty if it has none.
    pub fn candidates(&self) -> Vec<Path<'h>> {
        // SAFETY: the list holds paths, the cheapest first.
        let paths = unsafe { list::pointers((*self.input).pathlist).map(|path| Path::new(path)) };
        let whole = paths.filter(|path| path.required_rels().is_empty());
        if !self.root.is_min_or_max() {
            return whole.filter(|&path| !is_a_neighbours(path)).collect();
        }
        let ordered = whole.clone().filter(|&path| self.is_in_order(path));
        let mut candidates = Vec::from_iter(ordered);
        if !candidates.is_empty() {
            candidates.extend(whole.take(1).filter(|&path| !self.is_in_order(path)));
        }
        (candidates.into_iter().map(|path| self.completed(path))).collect()
    }

    /// The level's table, if its rows need only be sorted.
    pub fn plain_table(&self) -> Option<Rel<'h>> {
        let query = self.root.query();
        let has_steps = self.root.has_grouping_step()
            || query.hasAggs
            || query.hasWindowFuncs
            || query.hasTargetSRFs
            || !query.havingQual.is_null()
            || !query.groupingSets.is_null();
        if has_steps {
            return None;
        }
        self.root.rel(self.root.base_rels().only()?)
    }

    fn order(&self) -> *mut pg_sys::List {
        // SAFETY: the root is the planner's.
        unsafe { (*self.root.raw()).sort_pathkeys }
    }

    fn is_in_order(&self, path: Path) -> bool {
        // SAFETY: both are lists of path keys.
        unsafe { pg_sys::pathkeys_contained_in(self.order(), path.data().pathkeys) }
    }

    /// Makes a candidate of a scan of [`Ending::plain_table`], as `create_ordered_paths` would.
    pub fn completed(&self, scan: Path<'h>) -> Path<'h> {
        let (root, mut path) = (self.root.raw(), scan.raw());
        // SAFETY: the new paths only refer to the scan, whose table has the target's columns.
        unsafe {
            let project = |path: *mut pg_sys::Path| {
                if (*path).pathtarget == self.target {
                    return path;
                }
                pg_sys::create_projection_path(root, self.input, path, self.target).cast()
            };
            // Only there does the scan lack the expression that it is sorted by.
            if self.root.is_min_or_max() {
                path = project(path);
            }
            if !self.is_in_order(scan) {
                let bound = (*root).limit_tuples;
                path = pg_sys::create_sort_path(root, self.input, path, self.order(), bound).cast();
            }
            Path::new(project(path))
        }
    }

    /// How many of a candidate's `rows` are read, those that `OFFSET` skips too.
    pub fn wanted_rows(&self, rows: f64) -> f64 {
        // SAFETY: the root is the planner's.
        let fraction = unsafe { (*self.root.raw()).tuple_fraction };
        if fraction >= 1.0 {
            fraction
        } else {
            (fraction * rows).max(1.0)
        }
    }

    /// A plan has won once it has given so many rows. `None` if nothing says when to stop, as for a
    /// cursor with no `LIMIT`.
    fn rows_to_win(&self) -> Option<f64> {
        // SAFETY: the root is the planner's.
        let fraction = unsafe { (*self.root.raw()).tuple_fraction };
        if fraction >= 1.0 {
            return Some(fraction);
        }
        // A hedge that is below the row locks would not see the limit.
        let has_limit = self.limit.is_some_and(|limit| limit.count != 0);
        (has_limit && self.root.query().rowMarks.is_null()).then_some(f64::INFINITY)
    }

    /// Whether the level's result allows a hedge, of any paths that are repeatable.
    pub fn allows_hedge(&self) -> bool {
        self.rows_to_win().is_some()
            && !self.is_updatable_cursor()
            && !self.would_compute_unread_rows()
            && !self.gives_anonymous_records()
            && self.root.is_repeatable()
    }

    /// A hedge computes all the wanted rows before it gives one. Core computes a costly column, or
    /// any that it need not sort, only for the rows that are read, which may be fewer.
    fn would_compute_unread_rows(&self) -> bool {
        use pg_sys::UpperRelationKind::UPPERREL_DISTINCT;
        let may_stop_sooner =
            Planning::current().is_for_cursor || self.root.levels_above().any(Root::has_limit);
        // SAFETY: the targets are the planner's, and hold expressions.
        unsafe {
            let below_sort = (*self.root.raw()).upper_targets[UPPERREL_DISTINCT as usize];
            let is_computed = |expr: *mut pg_sys::Node| {
                ![NodeTag::T_Var, NodeTag::T_Const].contains(&(*expr).type_)
            };
            may_stop_sooner
                && !self.root.is_min_or_max()
                && self.wanted_rows(f64::MAX) > 1.0
                && (self.order().is_null() || below_sort != self.target)
                && list::pointers((*self.target).exprs).any(is_computed)
        }
    }

    /// `EXPLAIN` finds the fields of a subquery's record only below core's own nodes.
    fn gives_anonymous_records(&self) -> bool {
        if self.root.rels().all(|rel| rel.relation().is_some()) {
            return false;
        }
        let flags = pg_sys::PVC_RECURSE_AGGREGATES
            | pg_sys::PVC_RECURSE_WINDOWFUNCS
            | pg_sys::PVC_RECURSE_PLACEHOLDERS;
        // SAFETY: the target holds expressions, and the new list their columns.
        unsafe {
            let columns = pg_sys::pull_var_clause((*self.target).exprs.cast(), flags as i32);
            list::pointers::<pg_sys::Var>(columns)
                .any(|column| (*column).vartype == pg_sys::RECORDOID)
        }
    }

    /// `WHERE CURRENT OF` looks for the scan that stands on the cursor's row, unless that is locked.
    fn is_updatable_cursor(&self) -> bool {
        let mut levels = std::iter::successors(Some(self.root), |root| root.parent());
        Planning::current().is_for_cursor
            && self.root.query().rowMarks.is_null()
            && self.plain_table().is_some()
            && levels.all(|root| root.base_rels().len() == 1)
    }

    /// Makes `path` the level's plan, which has the wanted rows after `cost`.
    pub fn choose(self, path: Path<'h>, bitmaps_to_replace: &[Path<'h>], cost: f64) {
        let mut path = path.raw();
        // SAFETY: no other path of this level will become a plan.
        unsafe { bitmaps::replace(&mut path, bitmaps_to_replace) };
        // There core adds the Limit later.
        if !self.root.is_min_or_max() {
            path = self.limited(self.locked(path));
        }
        self.replace_paths(path, cost);
    }

    /// The same for a hedge. Both paths must be repeatable.
    pub fn choose_hedge(self, hedged: Hedged<'h>, cost: f64) {
        let mut paths = [hedged.first.raw(), hedged.second.raw()];
        for path in &mut paths {
            // SAFETY: no other path of this level will become a plan.
            unsafe { bitmaps::replace(path, &hedged.bitmaps_to_replace) };
        }
        let terms = Terms {
            budgets: hedged.budgets,
            wanted_rows: self.rows_to_win().expect("the level allows a hedge") as u64,
            // Without a LIMIT, or with that of `min`, it does not matter which rows are found.
            counting: if self.limit.is_some()
                && !self.root.is_min_or_max()
                && self.root.may_be_asked_twice()
            {
                Counting::Reproducible
            } else {
                Counting::RowsAndBuffers
            },
        };
        let rel = self.output.rel.raw;
        // SAFETY: all candidates have the level's columns and order.
        let hedge_of = |paths| unsafe { hedge::create_path(rel, paths, self.order(), terms) };
        let path = if !self.root.query().rowMarks.is_null() {
            // Only the winner's rows are locked.
            self.limited(self.locked(hedge_of(paths)))
        } else {
            // Each plan has a Limit of its own, which tells a sort how many rows to keep.
            let hedge = hedge_of(paths.map(|path| self.limited(path)));
            if Planning::current().is_for_cursor {
                // SAFETY: the hedge is a path of this relation. A cursor may then go backwards.
                unsafe { pg_sys::create_material_path(rel, hedge).cast() }
            } else {
                hedge
            }
        };
        self.replace_paths(path, cost);
    }

    /// This and `limited` mirror the end of `grouping_planner`.
    fn locked(&self, path: *mut pg_sys::Path) -> *mut pg_sys::Path {
        if self.root.query().rowMarks.is_null() {
            return path;
        }
        let root = self.root.raw();
        // SAFETY: the path has the level's columns, which include those that identify its rows.
        unsafe {
            let parameter = assign_special_exec_param(root);
            pg_sys::create_lockrows_path(
                root,
                self.output.rel.raw,
                path,
                (*root).rowMarks,
                parameter,
            )
            .cast()
        }
    }

    fn limited(&self, path: *mut pg_sys::Path) -> *mut pg_sys::Path {
        let (Some(limit), query) = (self.limit, self.root.query()) else {
            return path;
        };
        // SAFETY: the path has the level's columns and order.
        unsafe {
            pg_sys::create_limit_path(
                self.root.raw(),
                self.output.rel.raw,
                path,
                query.limitOffset,
                query.limitCount,
                query.limitOption,
                limit.offset,
                limit.count,
            )
            .cast()
        }
    }

    fn replace_paths(self, path: *mut pg_sys::Path, cost: f64) {
        // SAFETY: the path is new or a candidate, and the list holds paths. None is freed.
        unsafe {
            let path = Path::new(path);
            if self.limit.is_some() {
                let total = cost.max(0.0);
                // Core charges `min` for a share of what comes after the start.
                let is_all_startup = self.root.is_min_or_max() || path.is_hedge();
                let startup = if is_all_startup {
                    total
                } else {
                    path.startup_cost().min(total)
                };
                path.set_costs(startup, total);
            }
            let paths = &raw mut (*self.output.rel.raw).pathlist;
            let kept = list::pointers(*paths)
                .filter(|&other| !self.root.is_min_or_max() && is_a_neighbours(Path::new(other)));
            *paths = list::of([path.raw()].into_iter().chain(kept));
            (*self.output.rel.raw).partial_pathlist = null_mut();
        }
    }
}

/// Whether a subquery decides for the `LIMIT` above it. That level does better, since its plans tell a
/// sort how many rows to keep, but it needs two plans of the subquery.
fn takes_over_limit(subquery: Root) -> bool {
    let reads_in_order = |above: Root| {
        let query = above.query();
        query.setOperations.is_null() && !query.hasWindowFuncs
    };
    subquery.parent().is_some_and(reads_in_order) && !subquery.can_be_planned_twice()
}

/// A foreign server or another extension may have taken over the whole level, `LIMIT` and all.
fn is_a_neighbours(path: Path) -> bool {
    [NodeTag::T_ForeignPath, NodeTag::T_CustomPath].contains(&path.data().type_)
        // SAFETY: every path has a parent.
        && unsafe { (*path.data().parent).reloptkind } == pg_sys::RelOptKind::RELOPT_UPPER_REL
}

/// pgrx does not bind `paramassign.h`.
///
/// # Safety
/// `root` is the planner's.
unsafe fn assign_special_exec_param(root: *mut pg_sys::PlannerInfo) -> i32 {
    unsafe extern "C-unwind" {
        fn assign_special_exec_param(root: *mut pg_sys::PlannerInfo) -> i32;
    }
    // SAFETY: this is its declaration, and the guard turns an error into a panic.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| assign_special_exec_param(root)) }
}
