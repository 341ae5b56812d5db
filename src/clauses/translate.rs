//! From a clause to the region of rows for which it is true, with SQL's three-valued logic.

use code_estimate::{Comparand, Condition, Precision, Reason};
use code_model::{Region, ValueSet};
use smallvec::SmallVec;

use super::comparison::{Comparison, Comparisons, Found};
use super::containment::Outcome;
use super::evaluation::Test;
use super::matches::Matches;
use super::operand::{Columns, Operand, Wrapping};
use super::{container_operators, pairs, part_operators};
use crate::pg::expr::{Binary, Expr, Form};
use crate::pg::interrupts;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::planner::Root;
use crate::pg::row_comparison::{self, Field};
use crate::pg::types::Strategy;

/// The most comparisons in one clause.
const MAX_LEAVES: usize = 1000;

/// Translates the clauses of one table.
pub struct Translator<'a> {
    pub root: Root<'a>,
    pub columns: Columns<'a>,
    pub comparisons: &'a Comparisons,
    /// The table may hold values that the model has not seen.
    pub may_hold_unseen: bool,
}

/// One pass down a clause, which gathers `notes` on the way.
struct Descent<'a> {
    table: &'a Translator<'a>,
    leaves: usize,
    /// Core may never look at the clauses under IS TRUE and its kin, or at a row's later fields.
    is_hidden_from_core: bool,
    notes: Condition,
}

impl Translator<'_> {
    /// For the one segment of its `columns`.
    pub fn translate(&self, clause: Expr) -> Result<Condition, Reason> {
        if self.columns.access.leakproof_only && clause.may_leak() {
            return Err(Reason::NotLeakproof);
        }
        let notes = Condition {
            region: Region::nothing().into(),
            columns: SmallVec::new(),
            asks_for_unseen: false,
            is_on_bare_columns: true,
            precision: Precision::Counted,
        };
        let mut descent = Descent {
            table: self,
            leaves: 0,
            is_hidden_from_core: false,
            notes,
        };
        let region = descent.rows_where(clause, true)?;
        Ok(Condition {
            region: region.into(),
            ..descent.notes
        })
    }
}

impl<'a> Descent<'a> {
    /// The rows for which `expr` is `outcome`. Those for which it is NULL are in neither region.
    fn rows_where(&mut self, expr: Expr, outcome: bool) -> Result<Region, Reason> {
        self.leaves += 1;
        if self.leaves > MAX_LEAVES {
            return Err(Reason::TooLarge);
        }
        if self.leaves.is_multiple_of(8) {
            interrupts::check_stack_depth();
        }
        if expr.column().is_none() && self.table.columns.has_expressions() {
            // Core turns `NOT (a = b)` into `a <> b`.
            let negation = OwnedExpr::negation_of(expr);
            for (spelling, outcome) in [(expr, outcome), (negation.expr(), !outcome)] {
                if self.table.columns.of_expression(spelling).is_some() {
                    return self.truth(spelling, outcome);
                }
            }
        }
        match expr.form() {
            Form::And(parts) => self.combine(&parts, outcome, outcome),
            Form::Or(parts) => self.combine(&parts, outcome, !outcome),
            Form::Not(inner) => self.rows_where(inner, !outcome),
            Form::Operator(operation) => self.operator(operation, None, outcome),
            Form::Quantified { any, operation } => self.operator(operation, Some(any), outcome),
            Form::Distinct(operation) => self
                .not_distinct(operation)
                .and_then(|same| negate_if(outcome, same)),
            Form::IsNull { argument, negated } => self.null_test(argument, outcome != negated),
            Form::Is {
                argument,
                value: Some(value),
                negated,
            } => negate_if(outcome == negated, self.rows_under_test(argument, value)?),
            Form::Is {
                argument,
                value: None,
                negated,
            } => {
                let mut known = self.rows_under_test(argument, true)?;
                fits(known.or(&self.rows_under_test(argument, false)?))?;
                negate_if(outcome != negated, known)
            }

            Form::Constant => {
                let values = expr.constants(false).ok_or(Reason::Unsupported)?.values;
                let is_outcome = values
                    .iter()
                    .any(|value| value.bytes[..] == [u8::from(outcome)]);
                Ok(if is_outcome {
                    Region::everything()
                } else {
                    Region::nothing()
                })
            }
            Form::Column { .. } | Form::Other => match row_comparison::fields(expr) {
                Some(fields) => self.hidden_from_core(|own| own.compare_rows(&fields, outcome)),
                None => self.truth(expr, outcome),
            },
        }
    }

    /// The first field that differs decides, so `(a, b) >= (1, 2)` is true where
    /// `a > 1 OR a = 1 AND b >= 2`, and false where `a < 1 OR a = 1 AND NOT b >= 2`. A NULL that is
    /// met before then leaves the row in neither.
    fn compare_rows(&mut self, fields: &[Field], outcome: bool) -> Result<Region, Reason> {
        let (last, leading) = fields.split_last().ok_or(Reason::Unsupported)?;
        let deciding = if last.asks_for_less().ok_or(Reason::Unsupported)? == outcome {
            Strategy::Less
        } else {
            Strategy::Greater
        };
        let mut region = self.operator(last.operation, None, outcome)?;
        for field in leading.iter().rev() {
            let mut rows_that_are = |strategy| {
                let operation = field.compared_by(strategy).ok_or(Reason::Unsupported)?;
                self.operator(operation, None, true)
            };
            let mut decided = rows_that_are(deciding)?;
            fits(region.and(&rows_that_are(Strategy::Equal)?))?;
            fits(decided.or(&region))?;
            region = decided;
        }
        Ok(region)
    }

    fn rows_under_test(&mut self, expr: Expr, outcome: bool) -> Result<Region, Reason> {
        self.hidden_from_core(|own| own.rows_where(expr, outcome))
    }

    fn hidden_from_core(
        &mut self,
        translate: impl FnOnce(&mut Self) -> Result<Region, Reason>,
    ) -> Result<Region, Reason> {
        let outside = std::mem::replace(&mut self.is_hidden_from_core, true);
        let region = translate(self);
        self.is_hidden_from_core = outside;
        region
    }

    fn combine(
        &mut self,
        parts: &[Expr],
        outcome: bool,
        needs_all: bool,
    ) -> Result<Region, Reason> {
        let mut region = if needs_all {
            Region::everything()
        } else {
            Region::nothing()
        };
        for &part in parts {
            let part = self.rows_where(part, outcome)?;
            fits(if needs_all {
                region.and(&part)
            } else {
                region.or(&part)
            })?;
        }
        Ok(region)
    }

    fn null_test(&mut self, argument: Expr, is_null: bool) -> Result<Region, Reason> {
        if let Some((contents, path)) = container_operators::rare_path(self.table.columns, argument)
        {
            let present = self.take(contents.of_rare_path(path, None)?, true)?;
            return negate_if(is_null, present);
        }
        let operand = self.table.columns.operand(argument)?;
        let known = match operand.wrapping {
            Wrapping::Formula => self.table.comparisons.test(&operand, Test::IsNotNull)?,
            _ => Matches::listed(operand.known(), operand.known()),
        };
        match known.share {
            None if is_null => self.leaf(
                &operand,
                Matches {
                    values: known.values.complement(),
                    ..known
                },
            ),
            _ => negate_if(is_null, self.leaf(&operand, known)?),
        }
    }

    /// A boolean that is no comparison with a constant.
    fn truth(&mut self, expr: Expr, outcome: bool) -> Result<Region, Reason> {
        let operand = self.table.columns.operand(expr)?;
        let matches = match (operand.wrapping, operand.dictionary.is_complete()) {
            (Wrapping::Bare, true) => Matches::listed(
                operand
                    .dictionary
                    .matching(|value| value == [u8::from(outcome)]),
                operand.known(),
            ),
            _ => self.table.comparisons.test(&operand, Test::Is(outcome))?,
        };
        self.leaf(&operand, matches)
    }

    /// `any` is set for an array on the right: whether one element must match, or all.
    fn operator(
        &mut self,
        operation: Binary,
        any: Option<bool>,
        outcome: bool,
    ) -> Result<Region, Reason> {
        let is_free = |side: Expr| matches!(side.form(), Form::Constant) || !side.has_columns();
        let commuted = !is_free(operation.right);
        if commuted && !is_free(operation.left) {
            let pair = any
                .is_none()
                .then(|| pairs::compare(self.table.columns, operation, false))
                .flatten();
            return self.take(
                pair.ok_or(Reason::NotConstant(Comparand::Column))??,
                outcome,
            );
        }
        let comparison = Comparison {
            operation,
            commuted,
            is_array: any.is_some() && !commuted,
            is_estimated_by_core: !self.is_hidden_from_core,
        };
        let side = if commuted {
            operation.right
        } else {
            operation.left
        };
        let Translator {
            root,
            columns,
            comparisons,
            ..
        } = *self.table;
        let of_parts = || match any {
            None => part_operators::compare(root, columns, comparisons, side, comparison),
            Some(_) => None,
        };
        match of_parts().or_else(|| {
            container_operators::contained(root, columns, comparisons, side, comparison, any)
        }) {
            // Trying the operator on each stored value is slower, but exact.
            Some((found, true))
                if found
                    .as_ref()
                    .is_ok_and(|found| found.precision == Precision::Counted) =>
            {
                self.take(found?, outcome)
            }
            Some((found, true)) => self
                .comparison(side, comparison, any, outcome)
                .or_else(|_| self.take(found?, outcome)),
            Some((found, false)) => self.take(found?, outcome),
            None => self
                .comparison(side, comparison, any, outcome)
                .or_else(|reason| {
                    let found = container_operators::of_rare_value(columns, side, comparison, any);
                    self.take(found.ok_or(reason)?, outcome)
                }),
        }
    }

    fn comparison(
        &mut self,
        side: Expr,
        comparison: Comparison,
        any: Option<bool>,
        outcome: bool,
    ) -> Result<Region, Reason> {
        if any.is_some() && comparison.commuted {
            return Err(Reason::NotConstant(Comparand::Elements));
        }
        // One element decides for ANY by being true, and for ALL by being false.
        let decisive = any.unwrap_or(true);
        let (operand, found) = self.find(side, comparison, decisive)?;
        match (outcome == decisive, found.constants, found.has_null) {
            (true, ..) => self.leaf(&operand, found.matches),
            (false, _, true) => Ok(Region::nothing()),
            (false, 0, _) => Ok(Region::everything()),
            (false, ..) if found.matches.share.is_none() => {
                self.leaf(&operand, found.matches.others())
            }
            (false, ..) => {
                let known = Region::column(operand.index, found.matches.known.clone());
                let holds = self.leaf(&operand, found.matches)?;
                Ok(Outcome {
                    holds,
                    known,
                    columns: SmallVec::new(),
                    precision: Precision::Independent,
                }
                .negated()?
                .holds)
            }
        }
    }

    fn not_distinct(&mut self, operation: Binary) -> Result<Region, Reason> {
        if let Some(pair) = pairs::compare(self.table.columns, operation, true) {
            return self.take(pair?, true);
        }
        let commuted = operation.right.has_columns();
        if commuted && operation.left.has_columns() {
            return Err(Reason::NotConstant(Comparand::Column));
        }
        let comparison = Comparison {
            operation,
            commuted,
            is_array: false,
            is_estimated_by_core: !self.is_hidden_from_core,
        };
        let (operand, found) = self.find(
            if commuted {
                operation.right
            } else {
                operation.left
            },
            comparison,
            true,
        )?;
        let unknown = || Matches::listed(found.matches.known.complement(), ValueSet::default());
        self.leaf(
            &operand,
            if found.has_null {
                unknown()
            } else {
                found.matches.clone()
            },
        )
    }

    /// The column that `side` reads, and its values that give `outcome`.
    fn find<'e>(
        &mut self,
        side: Expr<'e>,
        comparison: Comparison,
        outcome: bool,
    ) -> Result<(Operand<'e>, Found), Reason>
    where
        'a: 'e,
    {
        let operand = self.table.columns.operand(side)?;
        let found = self
            .table
            .comparisons
            .find(self.table.root, &operand, comparison, outcome)?;
        self.notes.asks_for_unseen |= found.has_absent;
        self.notes.is_on_bare_columns &= found.is_on_bare_column;
        Ok((operand, found))
    }

    fn note_column(&mut self, column: usize) {
        if !self.notes.columns.contains(&column) {
            self.notes.columns.push(column);
        }
    }

    fn leaf(&mut self, operand: &Operand, matches: Matches) -> Result<Region, Reason> {
        self.notes.asks_for_unseen |=
            self.table.may_hold_unseen && operand.dictionary.selectivity(&matches.values) == 0.0;
        self.notes.is_on_bare_columns &= operand.expr.column().is_some();
        self.note_column(operand.index);
        let mut region = Region::column(operand.index, matches.values);
        if let Some(share) = matches.share {
            self.notes.precision = Precision::Independent;
            fits(region.and(&Region::chance(operand.expr.id().short(), share)))?;
        }
        Ok(region)
    }

    fn take(&mut self, found: Outcome, outcome: bool) -> Result<Region, Reason> {
        self.notes.is_on_bare_columns = false;
        self.notes.precision = self.notes.precision.max(found.precision);
        self.notes.asks_for_unseen |= found.holds.is_nothing();
        found
            .columns
            .iter()
            .for_each(|&column| self.note_column(column));
        Ok(if outcome { found } else { found.negated()? }.holds)
    }
}

fn fits(is_within_bound: bool) -> Result<(), Reason> {
    is_within_bound.then_some(()).ok_or(Reason::TooLarge)
}

fn negate_if(negate: bool, region: Region) -> Result<Region, Reason> {
    if negate {
        region.complement().ok_or(Reason::TooLarge)
    } else {
        Ok(region)
    }
}
