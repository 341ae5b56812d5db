//! Wraps an index's cost function, so that it sees other selectivities for its own clauses.

use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Cost, Oid, Selectivity};

use super::clause::Clause;
use super::rel::Rel;
use super::root::Root;
use crate::pg::errors::guard;
use crate::pg::expr::Expr;
use crate::pg::list;

/// One way to scan an index.
#[derive(Clone, Copy)]
pub struct IndexPath(pub(super) *mut pg_sys::IndexPath);

/// An index's own cost function.
#[derive(Clone, Copy)]
pub struct IndexCosting {
    index: *mut pg_sys::IndexOptInfo,
    original: pg_sys::amcostestimate_function,
}

/// Runs an index's own cost function. With `true`, a partial index's predicate is hidden from it.
/// The last argument maps the selectivity that it returns.
pub type RunCosting<'a> = dyn FnMut(IndexCosting, bool, &dyn Fn(f64) -> f64) + 'a;

/// Must call the function that it is given exactly once.
type Wrapper = fn(Rel, IndexPath, &mut RunCosting);

static WRAPPER: OnceLock<Wrapper> = OnceLock::new();

impl Rel {
    /// Routes the costing of each index through `wrapper`, which is always the same function.
    pub fn wrap_index_costs(self, wrapper: Wrapper) -> Vec<IndexCosting> {
        WRAPPER.get_or_init(|| wrapper);
        // SAFETY: the list holds IndexOptInfos, and our function has the type of the field.
        unsafe {
            let wrap = |index: *mut pg_sys::IndexOptInfo| {
                let field =
                    (&raw mut (*index).amcostestimate).cast::<pg_sys::amcostestimate_function>();
                let original = field.replace(Some(cost_estimate));
                IndexCosting { index, original }
            };
            list::pointers(self.info().indexlist).map(wrap).collect()
        }
    }
}

/// A table's indexes, while core must not see them.
pub struct HiddenIndexes(*mut pg_sys::List);

impl Rel {
    /// `None` before core has matched the indexes with the scan's clauses, which it does only once.
    /// Calls nothing in PostgreSQL.
    pub fn hide_indexes(self) -> Option<HiddenIndexes> {
        // SAFETY: a table may have no indexes, and the list holds the planner's.
        unsafe {
            let is_matched = list::pointers::<pg_sys::IndexOptInfo>(self.info().indexlist)
                .any(|index| !(*index).indrestrictinfo.is_null());
            is_matched.then(|| HiddenIndexes((&raw mut (*self.raw).indexlist).replace(null_mut())))
        }
    }

    /// `hidden` must be this table's.
    pub fn show_indexes(self, hidden: HiddenIndexes) {
        // SAFETY: it is the list that the table had.
        unsafe { (*self.raw).indexlist = hidden.0 };
    }

    pub fn indexes(self) -> usize {
        // SAFETY: the list holds the planner's indexes.
        unsafe { list::pointers::<pg_sys::IndexOptInfo>(self.info().indexlist) }.len()
    }

    /// Keeps the planner from using any other index.
    pub fn keep_indexes(self, kept: &[Oid]) {
        // SAFETY: a table may have fewer indexes, and the list holds the planner's.
        unsafe {
            let indexes = list::pointers::<pg_sys::IndexOptInfo>(self.info().indexlist);
            (*self.raw).indexlist =
                list::of(indexes.filter(|&index| kept.contains(&(*index).indexoid)));
        }
    }
}

impl IndexCosting {
    pub fn is_for(self, scan: IndexPath) -> bool {
        // SAFETY: the path is being costed.
        self.index == unsafe { (*scan.0).indexinfo }
    }
}

impl IndexPath {
    /// The clauses that the index tests, each with the position of its index column.
    pub fn clauses(self) -> Vec<(usize, Clause)> {
        // SAFETY: a path's IndexClauses hold RestrictInfos.
        unsafe {
            let of_column = |clause: *mut pg_sys::IndexClause| {
                list::pointers((*clause).indexquals)
                    .map(move |info| ((*clause).indexcol as usize, Clause::new(info)))
            };
            list::pointers((*self.0).indexclauses)
                .flat_map(of_column)
                .collect()
        }
    }

    /// The conditions of a partial index.
    pub fn predicate(self) -> Vec<Clause> {
        // SAFETY: an index's predicate is a list of expressions over its relation.
        unsafe {
            let conditions = list::pointers::<pg_sys::Node>((*(*self.0).indexinfo).indpred);
            conditions
                .map(|condition| Clause::bare(Expr::new(condition)))
                .collect()
        }
    }
}

unsafe extern "C-unwind" fn cost_estimate(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    selectivity: *mut Selectivity,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: the arguments are cost_index's, and go unchanged to the function that it would have
    // called. After an error the planner's state is discarded, so nothing needs restoring.
    unsafe {
        guard(|| {
            let index = (*path).indexinfo;
            let mut run =
                |costing: IndexCosting, hide_predicate: bool, adjust: &dyn Fn(f64) -> f64| {
                    let (original, predicate) = (
                        costing.original.expect("an index has one"),
                        (*index).indpred,
                    );
                    if hide_predicate {
                        (*index).indpred = null_mut();
                    }
                    pg_sys::ffi::pg_guard_ffi_boundary(|| {
                        original(
                            root,
                            path,
                            loops,
                            startup,
                            total,
                            selectivity,
                            correlation,
                            pages,
                        )
                    });
                    (*index).indpred = predicate;
                    *selectivity = adjust(*selectivity);
                };
            let wrapper = WRAPPER
                .get()
                .expect("it is set before any index is wrapped");
            wrapper(
                Root::new(root).wrap((*index).rel),
                IndexPath(path),
                &mut run,
            );
        });
    }
}
