//! From a clause to the region of rows for which it is true, with SQL's three-valued logic.

use code_model::{Region, ValueRange, ValueSet};

use smallvec::SmallVec;

use super::access::Access;
use super::comparison::{Comparison, Comparisons, Found};
use super::operand::Operand;
use super::reason::Reason;
use crate::cache::Binding;
use crate::pg::expr::{Binary, Expr, Form};
use crate::pg::planner::Root;
use crate::pg::{Oid, interrupts};

/// The most comparisons in one clause.
const MAX_LEAVES: usize = 1000;

#[derive(Debug)]
pub struct Translation {
    pub region: Region,
    /// The model's columns that it reads.
    pub columns: SmallVec<[usize; 2]>,
    /// It asks for a value or range that no trained row had.
    pub has_unseen: bool,
    /// It only compares bare columns, so core's statistics have a real opinion on it.
    pub is_plain: bool,
}

/// Translates the clauses of one table.
pub struct Translator<'a> {
    pub root: Root,
    pub range_index: usize,
    pub binding: &'a Binding,
    pub access: &'a Access,
    pub comparisons: &'a Comparisons,
    /// Only then is it worth noting what the model has not seen.
    pub has_changed: bool,
}

struct Walk<'a> {
    table: &'a Translator<'a>,
    leaves: usize,
    /// Core may never look at the clauses under IS TRUE and its kin.
    is_under_test: bool,
    notes: Translation,
}

impl Translator<'_> {
    pub fn translate(&self, clause: Expr) -> Result<Translation, Reason> {
        if self.access.leakproof_only && clause.may_leak() {
            return Err(Reason::NotLeakproof);
        }
        let notes = Translation {
            region: Region::nothing(),
            columns: SmallVec::new(),
            has_unseen: false,
            is_plain: true,
        };
        let mut walk = Walk {
            table: self,
            leaves: 0,
            is_under_test: false,
            notes,
        };
        let region = walk.rows_where(clause, true)?;
        Ok(Translation {
            region,
            ..walk.notes
        })
    }
}

impl<'a> Walk<'a> {
    /// The rows for which `expr` is `outcome`. Those for which it is NULL are in neither region.
    fn rows_where(&mut self, expr: Expr, outcome: bool) -> Result<Region, Reason> {
        self.leaves += 1;
        if self.leaves > MAX_LEAVES {
            return Err(Reason::TooLarge);
        }
        if self.leaves.is_multiple_of(8) {
            interrupts::check_stack_depth();
        }
        match expr.form() {
            Form::And(parts) => self.combine(&parts, outcome, outcome),
            Form::Or(parts) => self.combine(&parts, outcome, !outcome),
            Form::Not(inner) => self.rows_where(inner, !outcome),
            Form::Operator(operation) => self.comparison(operation, None, outcome),
            Form::Quantified { any, operation } => self.comparison(operation, Some(any), outcome),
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
            Form::Column { .. } | Form::Relabel(_) => {
                let operand = self.bare_operand(expr)?;
                let values = operand
                    .dictionary
                    .matching(|value| value == [u8::from(outcome)]);
                match operand.dictionary.is_complete() {
                    true => Ok(self.leaf(&operand, values)),
                    false => Err(Reason::ValuesIncomplete),
                }
            }
            Form::Constant => {
                let values = expr.constants(false).ok_or(Reason::NotConstant)?.values;
                let is_outcome = values
                    .iter()
                    .any(|value| value.bytes[..] == [u8::from(outcome)]);
                Ok(if is_outcome {
                    Region::everything()
                } else {
                    Region::nothing()
                })
            }
            Form::Function { .. } | Form::ToText(_) | Form::Other => Err(Reason::Unsupported),
        }
    }

    fn rows_under_test(&mut self, expr: Expr, outcome: bool) -> Result<Region, Reason> {
        let outside = std::mem::replace(&mut self.is_under_test, true);
        let region = self.rows_where(expr, outcome);
        self.is_under_test = outside;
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
        let operand = self.bare_operand(argument)?;
        Ok(self.leaf(
            &operand,
            if is_null {
                ValueRange::NULL
            } else {
                ValueRange::NOT_NULL
            }
            .into(),
        ))
    }

    /// `any` is set for an array on the right: whether one element must match, or all.
    fn comparison(
        &mut self,
        operation: Binary,
        any: Option<bool>,
        outcome: bool,
    ) -> Result<Region, Reason> {
        // One element decides for ANY by being true, and for ALL by being false.
        let decisive = any.unwrap_or(true);
        let (operand, found) = self.find(operation, any.is_some(), decisive)?;
        Ok(
            match (outcome == decisive, found.constants, found.has_null) {
                (true, ..) => self.leaf(&operand, found.values),
                (false, _, true) => Region::nothing(),
                (false, 0, _) => Region::everything(),
                (false, ..) => self.leaf(
                    &operand,
                    found
                        .values
                        .complement()
                        .intersection(&ValueRange::NOT_NULL.into()),
                ),
            },
        )
    }

    fn not_distinct(&mut self, operation: Binary) -> Result<Region, Reason> {
        let (operand, found) = self.find(operation, false, true)?;
        Ok(self.leaf(
            &operand,
            if found.has_null {
                ValueRange::NULL.into()
            } else {
                found.values
            },
        ))
    }

    /// The column that `operation` reads, and its values that give `outcome`.
    fn find(
        &mut self,
        operation: Binary,
        is_array: bool,
        outcome: bool,
    ) -> Result<(Operand<'a>, Found), Reason> {
        let (operand, commuted) = self.sides(operation, is_array)?;
        let comparison = Comparison {
            operation,
            commuted,
            is_array,
            is_estimated_by_core: !self.is_under_test,
        };
        let found = self
            .table
            .comparisons
            .find(self.table.root, &operand, comparison, outcome)?;
        self.notes.has_unseen |= found.has_absent;
        self.notes.is_plain &= found.is_plain;
        Ok((operand, found))
    }

    fn leaf(&mut self, operand: &Operand, values: ValueSet) -> Region {
        self.notes.has_unseen |=
            self.table.has_changed && operand.dictionary.selectivity(&values) == 0.0;
        if !self.notes.columns.contains(&operand.index) {
            self.notes.columns.push(operand.index);
        }
        Region::column(operand.index, values)
    }

    /// The side that reads a column, and whether that is the right one.
    fn sides(&self, operation: Binary, is_array: bool) -> Result<(Operand<'a>, bool), Reason> {
        let is_free = |side: Expr| matches!(side.form(), Form::Constant) || !side.has_columns();
        if is_free(operation.right) {
            Ok((self.operand(operation.left)?, false))
        } else if !is_array && is_free(operation.left) {
            Ok((self.operand(operation.right)?, true))
        } else {
            Err(Reason::NotConstant)
        }
    }

    fn bare_operand(&self, expr: Expr) -> Result<Operand<'a>, Reason> {
        Some(self.operand(expr)?)
            .filter(|operand| operand.casts.is_empty())
            .ok_or(Reason::Unsupported)
    }

    /// A column under casts and other functions of one argument.
    fn operand(&self, mut expr: Expr) -> Result<Operand<'a>, Reason> {
        use crate::pg::types::{is_harmless, output_function};
        let Translator {
            range_index,
            binding,
            access,
            ..
        } = *self.table;
        let mut casts = Vec::new();
        let number = loop {
            let harmless = |function, may_be_stable| {
                is_harmless(function, may_be_stable)
                    .then_some(function)
                    .ok_or(Reason::Unsupported)
            };
            expr = match expr.form() {
                Form::Column {
                    range_index: index,
                    number,
                } if index == range_index => break number,
                Form::Relabel(inner) => inner,
                Form::Function {
                    function,
                    collation,
                    is_cast,
                    argument,
                } => {
                    casts.push((harmless(function, is_cast)?, collation));
                    argument
                }
                Form::ToText(argument) => {
                    casts.push((pgrx::pg_sys::F_TEXTIN.into(), Oid::INVALID));
                    casts.push((
                        harmless(output_function(argument.type_id()), true)?,
                        Oid::INVALID,
                    ));
                    argument
                }
                _ => return Err(Reason::Unsupported),
            };
        };
        casts.reverse();
        let (index, column) = binding.column(number).ok_or(Reason::NotModelled)?;
        if !column.column_type.is_current() {
            return Err(Reason::NotModelled);
        }
        if !access.allows(column) {
            return Err(Reason::NoPrivilege);
        }
        Ok(Operand {
            model: binding.loaded.record.relation,
            index,
            column_type: &column.column_type,
            dictionary: &binding.loaded.model().columns()[index],
            casts,
        })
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
