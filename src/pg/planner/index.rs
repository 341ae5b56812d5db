//! A table's indexes, the ways to scan them, and their cost functions.

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Cost, Oid, Selectivity};

use super::clause::Clause;
use super::rel::Rel;
use super::root::Root;
use crate::pg::errors::guard;
use crate::pg::expr::{Expr, Form};
use crate::pg::{Attno, list, types};

/// One way to scan an index. Nothing frees it during `'p`.
#[derive(Clone, Copy)]
pub struct IndexPath<'p>(*mut pg_sys::IndexPath, PhantomData<&'p pg_sys::IndexPath>);

/// A clause that an index tests.
#[derive(Clone, Copy)]
pub struct IndexClause<'p> {
    /// Among the index's columns.
    pub position: usize,
    pub clause: Clause<'p>,
}

/// A column of an ordered index, as a scan meets its values.
pub struct IndexKey<'p> {
    pub expr: Expr<'p>,
    pub family: Oid,
    pub collation: Oid,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

impl<'p> IndexPath<'p> {
    /// # Safety
    /// `raw` is an index path that lasts for `'p`.
    pub(super) unsafe fn new(raw: *mut pg_sys::IndexPath) -> Self {
        Self(raw, PhantomData)
    }

    pub(super) fn raw(self) -> *mut pg_sys::IndexPath {
        self.0
    }

    fn data(&self) -> &pg_sys::IndexPath {
        // SAFETY: it lasts for `'p`, and callers copy what they read at once.
        unsafe { &*self.0 }
    }

    fn info(&self) -> &pg_sys::IndexOptInfo {
        // SAFETY: as above, and a path has an index.
        unsafe { &*self.data().indexinfo }
    }

    pub fn index(self) -> Oid {
        self.info().indexoid
    }

    /// 0 for an expression.
    pub fn first_column(self) -> Attno {
        // SAFETY: an index has at least one key.
        unsafe { *self.info().indexkeys as Attno }
    }

    pub fn is_backward(self) -> bool {
        self.data().indexscandir == pg_sys::ScanDirection::BackwardScanDirection
    }

    /// The share of the table that it fetches.
    pub fn selectivity(self) -> f64 {
        self.data().indexselectivity
    }

    /// In the order of the index's columns.
    pub fn clauses(self) -> Vec<IndexClause<'p>> {
        // SAFETY: a path's IndexClauses hold RestrictInfos.
        unsafe {
            let of_column = |tested: *mut pg_sys::IndexClause| {
                let position = (*tested).indexcol as usize;
                list::pointers((*tested).indexquals).map(move |info| IndexClause {
                    position,
                    clause: Clause::new(info),
                })
            };
            list::pointers(self.data().indexclauses)
                .flat_map(of_column)
                .collect()
        }
    }

    /// The positions of the index's columns that it searches for one value.
    pub fn fixed_positions(self) -> Vec<usize> {
        let is_equality = |tested: &IndexClause| {
            matches!(tested.clause.expr.form(), Form::Operator(operation)
                if types::restriction_estimator(operation.operator) == pg_sys::F_EQSEL)
        };
        let equalities = self.clauses().into_iter().filter(is_equality);
        equalities.map(|tested| tested.position).collect()
    }

    /// Whether it searches a btree for one whole key, whose rows are kept in the order of their pages.
    pub fn finds_one_key(self) -> bool {
        let fixed = self.fixed_positions();
        self.info().relam == pg_sys::BTREE_AM_OID
            && (0..self.info().nkeycolumns as usize).all(|position| fixed.contains(&position))
    }

    /// Whether it is a search for the nearest rows in an extension's index, which may miss some.
    pub(super) fn may_be_approximate(self) -> bool {
        !self.data().indexorderbys.is_null()
            && ![pg_sys::GIST_AM_OID, pg_sys::SPGIST_AM_OID].contains(&self.info().relam)
    }

    pub fn finds_one_row(self) -> bool {
        self.info().unique && self.finds_one_key()
    }

    /// With no condition on its first column, it searches all of itself for each row.
    pub fn pages_read_in_any_case(self) -> f64 {
        // SAFETY: the list holds the path's clauses, in the order of the index's columns.
        let first = unsafe {
            let mut clauses = list::pointers::<pg_sys::IndexClause>(self.data().indexclauses);
            clauses.next().map(|clause| (*clause).indexcol)
        };
        if first.is_some_and(|column| column > 0) {
            self.info().pages.into()
        } else {
            0.0
        }
    }

    /// Whether it can also give its rows one by one, and not only as a bitmap.
    pub(super) fn can_be_plain(self) -> bool {
        let is_list = |tested: &IndexClause| {
            // SAFETY: a clause is a node.
            unsafe { (*tested.clause.expr.raw()).type_ == pg_sys::NodeTag::T_ScalarArrayOpExpr }
        };
        self.info().amhasgettuple
            && (self.info().indpred.is_null() || self.info().predOK)
            && (self.info().amsearcharray || !self.clauses().iter().any(is_list))
    }

    /// The conditions of a partial index.
    pub fn predicate(self) -> Vec<Clause<'p>> {
        // SAFETY: an index's predicate is a list of expressions over its relation.
        unsafe {
            let conditions = list::pointers::<pg_sys::Node>(self.info().indpred);
            conditions
                .map(|condition| Clause::bare(Expr::new(condition)))
                .collect()
        }
    }

    /// Empty unless the scan follows the index's order.
    pub fn keys(self) -> Vec<IndexKey<'p>> {
        let index = self.info();
        if index.sortopfamily.is_null() || !self.data().indexorderbys.is_null() {
            return Vec::new();
        }
        // SAFETY: an ordered index has these arrays, with an entry for each key column.
        unsafe {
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

    /// Whether the index itself tests the clause, or holds only rows that pass it.
    pub fn applies(self, clause: Clause) -> bool {
        let predicate = self.info().indpred;
        // SAFETY: the lists hold the planner's clauses, and the clause's cache is null or one too.
        unsafe {
            // A join's equality may be spelt either way round. Both come from one equivalence
            // class.
            let class = clause
                .info
                .as_ref()
                .map_or(null_mut(), |info| info.parent_ec);
            let is_same = |tested: *mut pg_sys::IndexClause| {
                (*tested).rinfo == clause.info
                    || (!class.is_null() && (*(*tested).rinfo).parent_ec == class)
            };
            list::pointers(self.data().indexclauses).any(is_same)
                || (!predicate.is_null()
                    && pg_sys::predicate_implied_by(
                        list::of([clause.expr.raw()]),
                        predicate,
                        false,
                    ))
        }
    }

    /// Sets how many entries a partial index has.
    pub fn set_entries(self, entries: f64) {
        // SAFETY: it only steers costs.
        unsafe { (*self.data().indexinfo).tuples = entries.max(1.0) };
    }
}

impl<'h> Rel<'h> {
    fn index_infos(self) -> impl ExactSizeIterator<Item = *mut pg_sys::IndexOptInfo> {
        // SAFETY: the list holds the planner's indexes, and is only ever replaced as a whole.
        unsafe { list::pointers(self.info().indexlist) }
    }

    pub fn indexes(self) -> usize {
        self.index_infos().len()
    }

    /// The conditions of its partial indexes that the query's clauses do not imply.
    pub fn unproven_predicates(self) -> Vec<Expr<'h>> {
        // SAFETY: the list holds the planner's indexes, and a predicate is a list of expressions.
        unsafe {
            let unproven = self.index_infos().filter(|&index| !(*index).predOK);
            let conditions =
                unproven.flat_map(|index| list::pointers::<pg_sys::Node>((*index).indpred));
            conditions.map(|condition| Expr::new(condition)).collect()
        }
    }

    /// Keeps the planner from using any other index.
    pub fn keep_indexes(self, kept: &[Oid]) {
        // SAFETY: a table may have fewer indexes.
        unsafe {
            (*self.raw).indexlist = list::of(
                self.index_infos()
                    .filter(|&index| kept.contains(&(*index).indexoid)),
            )
        };
    }

    /// Keeps core from building index paths until [`Rel::show_indexes`]. It does nothing before
    /// core has matched the indexes with the scan's clauses, which it does only once. Calls nothing
    /// in PostgreSQL.
    pub fn hide_indexes(self) {
        // SAFETY: a table may have no indexes. Only a subquery has `subplan_params`, so the list
        // can wait there, where it lasts exactly as long as the relation does.
        unsafe {
            if self
                .index_infos()
                .any(|index| !(*index).indrestrictinfo.is_null())
            {
                (*self.raw).subplan_params = (&raw mut (*self.raw).indexlist).replace(null_mut());
            }
        }
    }

    pub fn show_indexes(self) {
        if self.relation().is_some() && !self.info().subplan_params.is_null() {
            // SAFETY: a table has nothing there but what `hide_indexes` has put.
            unsafe {
                (*self.raw).indexlist = (&raw mut (*self.raw).subplan_params).replace(null_mut())
            };
        }
    }

    /// Routes the costing of each index through `wrapper`, which must always be the same function.
    /// Returns the functions that it stands in for.
    pub fn wrap_index_costs(self, wrapper: fn(IndexCosting)) -> Vec<CostFunction> {
        WRAPPER.get_or_init(|| wrapper);
        // SAFETY: our function has the type of the field.
        let wrap = |index: *mut pg_sys::IndexOptInfo| unsafe {
            let field =
                (&raw mut (*index).amcostestimate).cast::<pg_sys::amcostestimate_function>();
            CostFunction {
                index: (*index).indexoid,
                function: field.replace(Some(cost_estimate)),
            }
        };
        self.index_infos().map(wrap).collect()
    }
}

static WRAPPER: OnceLock<fn(IndexCosting)> = OnceLock::new();

/// An index's own cost function.
#[derive(Clone, Copy)]
pub struct CostFunction {
    index: Oid,
    function: pg_sys::amcostestimate_function,
}

/// Core's request for the cost of an index scan, which must be answered with [`IndexCosting::run`].
pub struct IndexCosting<'h> {
    pub rel: Rel<'h>,
    pub path: IndexPath<'h>,
    loops: f64,
    startup: *mut Cost,
    total: *mut Cost,
    selectivity: *mut Selectivity,
    correlation: *mut f64,
    pages: *mut f64,
}

impl IndexCosting<'_> {
    /// Runs the index's own function, which is among `functions`. With `of_predicate`, that does
    /// not see a partial index's predicate, and the selectivity that it finds is multiplied by this
    /// instead.
    pub fn run(self, functions: &[CostFunction], of_predicate: Option<f64>) {
        let found = functions
            .iter()
            .find(|candidate| candidate.index == self.path.index());
        let function = found
            .and_then(|found| found.function)
            .expect("only these indexes are wrapped");
        // SAFETY: the arguments are `cost_index`'s, and go unchanged to the function that it would
        // have called. After an error the planner's state is discarded, so nothing needs restoring.
        unsafe {
            let index = self.path.data().indexinfo;
            let predicate = (*index).indpred;
            if of_predicate.is_some() {
                (*index).indpred = null_mut();
            }
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                function(
                    self.rel.root.raw(),
                    self.path.0,
                    self.loops,
                    self.startup,
                    self.total,
                    self.selectivity,
                    self.correlation,
                    self.pages,
                )
            });
            (*index).indpred = predicate;
            *self.selectivity *= of_predicate.unwrap_or(1.0);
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
    // SAFETY: the arguments are `cost_index`'s, and this frame has nothing to drop.
    unsafe {
        guard(|| {
            let wrapper = WRAPPER
                .get()
                .expect("it is set before any index is wrapped");
            wrapper(IndexCosting {
                rel: Root::new(root).wrap((*(*path).indexinfo).rel),
                path: IndexPath::new(path),
                loops,
                startup,
                total,
                selectivity,
                correlation,
                pages,
            });
        });
    }
}
