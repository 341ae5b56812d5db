//! The parts of what it costs to scan through one index.

use pgrx::pg_sys::{self, NodeTag};

use super::clause::Clause;
use super::index::{IndexClause, IndexPath};
use super::path::{Path, PathKind};
use super::rel::Rel;
use crate::pg::compat;

/// They add up to the path's total cost.
#[derive(Debug, Clone, Copy)]
pub struct Costs {
    /// What does not depend on the rows: the descent, and the penalty of a disabled method.
    pub fixed: f64,
    /// For reading the index's entries.
    pub in_index: f64,
    /// For fetching the rows and testing them.
    pub in_table: f64,
}

impl Costs {
    /// `whole` is `scan` itself, or a bitmap heap scan over it.
    fn of(whole: &pg_sys::Path, scan: &pg_sys::IndexPath) -> Self {
        let descent = compat::startup_cost_if_enabled(&scan.path);
        let in_index = (scan.indextotalcost - descent).max(0.0);
        let mut fixed = whole.startup_cost;
        if whole.type_ == NodeTag::T_BitmapHeapPath {
            // A bitmap is complete before the first row is fetched.
            fixed -= in_index;
        }
        Self {
            fixed,
            in_index,
            in_table: whole.total_cost - fixed - in_index,
        }
    }
}

impl Path<'_> {
    /// `None` unless it scans through one index.
    pub fn costs(self) -> Option<Costs> {
        let index = self.index()?;
        // SAFETY: the index path lasts as long as this one.
        Some(unsafe { Costs::of(&*self.raw(), &*index.raw()) })
    }

    /// The same for a single run, if pages were free. A tablespace's own page costs still count.
    pub fn costs_without_pages(self, rel: Rel) -> Option<Costs> {
        let index = self.index()?;
        let _free = FreePages::new();
        // SAFETY: only copies are costed, with the arguments that core gave for the paths.
        unsafe {
            let (root, mut scan) = (rel.root.raw(), *index.raw());
            pg_sys::cost_index(&mut scan, root, 1.0, false);
            if (*self.raw()).type_ != NodeTag::T_BitmapHeapPath {
                return Some(Costs::of(&scan.path, &scan));
            }
            let mut whole = *self.raw();
            let (parameters, bitmap) = (whole.param_info, (&raw mut scan).cast());
            pg_sys::cost_bitmap_heap_scan(&mut whole, root, rel.raw, parameters, bitmap, 1.0);
            Some(Costs::of(&whole, &scan))
        }
    }
}

impl Path<'_> {
    /// The total cost of a scan through any number of indexes, if the table's pages were free.
    pub fn total_without_pages(self, rel: Rel) -> Option<f64> {
        if !matches!(self.kind(), PathKind::Bitmap(None)) {
            let costs = self.costs_without_pages(rel)?;
            return Some(costs.fixed + costs.in_index + costs.in_table);
        }
        let _free = FreePages::new();
        // SAFETY: the kind names the struct, and only a copy is costed.
        unsafe {
            let tree = (*self.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
            let (root, mut copy) = (rel.root.raw(), *self.raw());
            let parameters = copy.param_info;
            pg_sys::cost_bitmap_heap_scan(&mut copy, root, rel.raw, parameters, tree, 1.0);
            Some(copy.total_cost)
        }
    }
}

impl<'p> IndexPath<'p> {
    /// The share of the index that an average search reads beyond its own entries.
    ///
    /// Take `a = outer.a AND (a, b) > (5, 7)`. Before PostgreSQL 18, a btree tests the row first,
    /// and a row that fails never ends the scan. So a search for `a = 1` reads on until `(5, 7)`.
    /// Core's costs know nothing of that.
    pub fn share_read_in_vain(self, rel: Rel) -> f64 {
        if !compat::READS_UP_TO_ROW_BOUNDS {
            return 0.0;
        }
        let clauses = self.clauses();
        let shares_column = |position: usize| {
            clauses
                .iter()
                .filter(|other| other.position == position)
                .any(|other| other.clause.equated().is_some())
        };
        let Some(bound) = clauses
            .iter()
            .find(|tested| self.starts_scan(**tested) && shares_column(tested.position))
        else {
            return 0.0;
        };
        let on_earlier_columns: Vec<_> = clauses
            .iter()
            .filter(|other| other.position < bound.position)
            .map(|other| other.clause)
            .collect();
        // This share of the searches starts before the bound, and on average halfway to it.
        let before_bound = 1.0 - rel.probe_selectivity(&[bound.clause]);
        rel.probe_selectivity(&on_earlier_columns) * before_bound * before_bound / 2.0
    }

    /// The bounds on its first column that fail on the entries which the scan would meet first.
    pub fn starting_bounds(self) -> Vec<Clause<'p>> {
        let starts = |tested: &IndexClause| match tested.clause.bound_side() {
            Some(side) => {
                (self.keys().first()).is_some_and(|key| key.is_descending != side.is_lower)
            }
            None => self.starts_scan(*tested),
        };
        let on_first_column = self
            .clauses()
            .into_iter()
            .filter(|tested| tested.position == 0);
        (on_first_column.filter(starts).map(|tested| tested.clause)).collect()
    }

    /// The bounds on its first column at which the scan ends.
    pub fn ending_bounds(self) -> Vec<Clause<'p>> {
        let starting = self.starting_bounds();
        let on_first_column = self
            .clauses()
            .into_iter()
            .filter(|tested| tested.position == 0);
        let is_bound =
            |clause: &Clause| clause.bound_side().is_some() || clause.expr.is_row_comparison();
        (on_first_column.map(|tested| tested.clause))
            .filter(|clause| is_bound(clause) && !starting.contains(clause))
            .collect()
    }

    /// Whether it is a row comparison that fails on the entries which the scan meets first.
    fn starts_scan(self, tested: IndexClause) -> bool {
        let node = tested.clause.expr.raw();
        // SAFETY: the tag names the struct, which has an operator and a family for each column. In
        // an index's clause, the index's columns are on the left.
        let strategy = unsafe {
            if (*node).type_ != NodeTag::T_RowCompareExpr {
                return false;
            }
            let row = &*node.cast::<pg_sys::RowCompareExpr>();
            let first = |oids| (*pg_sys::list_nth_cell(oids, 0)).oid_value;
            pg_sys::get_op_opfamily_strategy(first(row.opnos), first(row.opfamilies))
        };
        let is_lower_bound = strategy as u32 >= pg_sys::BTGreaterEqualStrategyNumber;
        self.keys()
            .get(tested.position)
            .is_some_and(|key| key.is_descending != is_lower_bound)
    }
}

/// Puts the page costs back when dropped, after an error too.
struct FreePages {
    sequential: f64,
    random: f64,
}

impl FreePages {
    fn new() -> Self {
        // SAFETY: only this thread uses the variables.
        unsafe {
            Self {
                sequential: (&raw mut pg_sys::seq_page_cost).replace(0.0),
                random: (&raw mut pg_sys::random_page_cost).replace(0.0),
            }
        }
    }
}

impl Drop for FreePages {
    fn drop(&mut self) {
        // SAFETY: as above.
        unsafe {
            (pg_sys::seq_page_cost, pg_sys::random_page_cost) = (self.sequential, self.random)
        };
    }
}
