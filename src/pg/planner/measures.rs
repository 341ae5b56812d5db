//! What a query level computes of its groups and windows, and the bounds that it puts on that.

use code_estimate::Counts;
use pgrx::pg_sys::{self, NodeTag};

use super::paths::Paths;
use super::root::Root;
use crate::pg::expr::{Expr, Form, Parameter};
use crate::pg::{compat, datum, infallible, list, text, types};

/// pgrx names them differently for each version.
const ROW_NUMBER: u32 = 3100;
const RANK_AND_DENSE_RANK: [u32; 2] = [3101, 3102];

/// A step that follows a query level's joins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum UpperStep {
    GroupBy,
    Window,
    Distinct,
    SetOperation,
}

pub enum Computed<'h> {
    /// `count(*)`, or of a column.
    Count,
    /// `min` or `max` of this.
    Extreme(Expr<'h>),
    /// A row's place in its partition of the window with this number.
    Rank { window: u32, has_ties: bool },
}

pub struct WindowKeys<'h> {
    pub partition: Vec<Expr<'h>>,
    pub order: Vec<Expr<'h>>,
}

/// `operand > 5` and the like.
pub struct CountBound<'h> {
    pub operand: Expr<'h>,
    pub counts: Counts,
}

impl<'h> Expr<'h> {
    pub fn computed(self) -> Option<Computed<'h>> {
        // SAFETY: the tag names the struct, and an aggregate's arguments are target entries.
        unsafe {
            if self.tag() == NodeTag::T_WindowFunc {
                let call = &*self.raw().cast::<pg_sys::WindowFunc>();
                let (function, window) = (call.winfnoid.to_u32(), call.winref);
                let has_ties = RANK_AND_DENSE_RANK.contains(&function);
                return (has_ties || function == ROW_NUMBER)
                    .then_some(Computed::Rank { window, has_ties });
            }
            let call =
                (self.tag() == NodeTag::T_Aggref).then(|| &*self.raw().cast::<pg_sys::Aggref>())?;
            if !types::is_built_in(call.aggfnoid)
                || !call.aggfilter.is_null()
                || !call.aggdistinct.is_null()
            {
                return None;
            }
            let argument = list::pointers::<pg_sys::TargetEntry>(call.args).next();
            let argument = argument.map(|target| Expr::new((*target).expr));
            match text::from_nullable(pg_sys::get_func_name(call.aggfnoid))?.as_str() {
                "count" if argument.is_none_or(|counted| counted.column().is_some()) => {
                    Some(Computed::Count)
                }
                "min" | "max" => argument.map(Computed::Extreme),
                _ => None,
            }
        }
    }
}

impl<'h> Root<'h> {
    /// If `clause` compares something with an integer that is known now.
    pub fn count_bound(self, clause: Expr<'h>) -> Option<CountBound<'h>> {
        let Form::Operator(operation) = clause.form() else {
            return None;
        };
        let is_value = |side: Expr| {
            side.tag() == NodeTag::T_Const || side.parameter() == Some(Parameter::External)
        };
        let (operand, value, is_commuted) = match [operation.left, operation.right].map(is_value) {
            [false, true] => (operation.left, operation.right, false),
            [true, false] => (operation.right, operation.left, true),
            _ => return None,
        };
        let integers = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID];
        if !types::is_built_in(operation.operator) || !integers.contains(&value.type_id()) {
            return None;
        }
        let constants = self.fold(value).expr().constants(false)?;
        let value = datum::integer(&constants.values.first()?.bytes) as f64;
        // SAFETY: it returns a C string or null.
        let name = unsafe { text::from_nullable(pg_sys::get_opname(operation.operator)) }?;
        let (least, most) = match (name.as_str(), is_commuted) {
            ("=", _) => (value, value),
            (">", false) | ("<", true) => (value + 1.0, f64::INFINITY),
            (">=", false) | ("<=", true) => (value, f64::INFINITY),
            ("<", false) | (">", true) => (1.0, value - 1.0),
            ("<=", false) | (">=", true) => (1.0, value),
            _ => return None,
        };
        let counts = Counts::ALL.and(Counts { least, most });
        // Only `count(column)` can be 0, which depends on its NULLs and not on the groups' sizes.
        (most >= 1.0).then_some(CountBound { operand, counts })
    }

    /// Those that are left in `HAVING`.
    pub fn having_clauses(self) -> Vec<Expr<'h>> {
        // SAFETY: by now it is a list of expressions.
        unsafe {
            let clauses = list::pointers::<pg_sys::Node>(self.query().havingQual.cast());
            clauses.map(|clause| Expr::new(clause)).collect()
        }
    }

    /// Core's selectivity for clauses that are on no one relation.
    pub fn selectivity_of(self, clauses: &[Expr]) -> f64 {
        let clauses = list::of(clauses.iter().map(|clause| clause.raw()));
        let (inner, none) = (pg_sys::JoinType::JOIN_INNER, std::ptr::null_mut());
        // SAFETY: these are the arguments of `cost_agg`.
        unsafe { pg_sys::clauselist_selectivity(self.raw(), clauses, 0, inner, none) }
    }

    /// Core's count of the groups that some expressions make of so many rows.
    pub fn count_groups(self, expressions: &[Expr], rows: f64) -> f64 {
        let expressions = list::of(expressions.iter().map(|expr| expr.raw()));
        let (no_set, no_flags) = (std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: they are this level's expressions.
        unsafe { pg_sys::estimate_num_groups(self.raw(), expressions, rows, no_set, no_flags) }
    }

    pub fn window_keys(self, window: u32) -> Option<WindowKeys<'h>> {
        // SAFETY: the list holds windows, whose clauses refer to the target list.
        unsafe {
            let mut windows = list::pointers::<pg_sys::WindowClause>(self.query().windowClause);
            let own = windows.find(|&each| (*each).winref == window)?;
            let expressions = |clauses| {
                let all = pg_sys::get_sortgrouplist_exprs(clauses, self.query().targetList);
                list::pointers::<pg_sys::Node>(all)
                    .map(|expr| Expr::new(expr))
                    .collect()
            };
            Some(WindowKeys {
                partition: expressions((*own).partitionClause),
                order: expressions((*own).orderClause),
            })
        }
    }

    pub fn has_aggregates(self) -> bool {
        self.query().hasAggs || !self.query().groupClause.is_null() || self.has_grouping_sets()
    }

    pub fn has_order(self) -> bool {
        !self.query().sortClause.is_null()
    }

    pub fn has_distinct(self) -> bool {
        !self.query().distinctClause.is_null()
    }

    pub fn has_set_returning_results(self) -> bool {
        self.query().hasTargetSRFs
    }
}

impl<'h> Paths<'h> {
    /// For the paths that compute windows: the clauses of the level above that core has the last window
    /// stop at. It does not lower their rows for that.
    pub fn run_conditions(&self) -> Vec<Expr<'h>> {
        let path = self
            .iter()
            .find(|path| path.data().type_ == NodeTag::T_WindowAggPath);
        // SAFETY: the tag names the struct, and the list holds expressions, which outlast the path.
        path.map_or_else(Vec::new, |path| unsafe {
            let conditions = compat::run_conditions(path.raw().cast());
            list::pointers::<pg_sys::Node>(conditions)
                .map(|each| Expr::new(each))
                .collect()
        })
    }

    /// For an upper relation, which has no size of its own. `None` for one partition's.
    pub fn upper_rows(&self) -> Option<f64> {
        let is_whole = self.rel.info().reloptkind == pg_sys::RelOptKind::RELOPT_UPPER_REL;
        Some(self.iter().next().filter(|_| is_whole)?.rows())
    }

    /// For an upper relation.
    pub fn resize_upper(&self, rows: f64) {
        let Some(before) = self.upper_rows() else {
            return;
        };
        for path in self.iter() {
            path.set_rows(path.rows() * rows / before.max(1.0));
        }
        // SAFETY: sizes only steer the choice among valid paths. Set operations alone read this one.
        unsafe { (*self.rel.raw).rows = infallible::clamp_row_est(rows) };
    }
}
