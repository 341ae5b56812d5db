//! Which of a column's values satisfy `operand operator constant`.
//!
//! An operator that agrees with the column's order is answered by searching the dictionary. Any
//! other is tried on each stored value.

use std::cell::RefCell;
use std::time::Duration;

use code_model::ValueSet;
use pgrx::pg_sys as oids;

use super::evaluation::Evaluations;
use super::folding::{self, Folded};
use super::operand::Operand;
use super::reason::Reason;
use super::search::{Placements, Search};
use crate::pg::expr::{Binary, Constant, Constants, Form};
use crate::pg::planner::Root;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::types::{self, Btree, Strategy};
use crate::pg::{Oid, subtransaction};

/// The most elements in an IN list or an array.
const MAX_CONSTANTS: usize = 10_000;

/// The processor time of one query level for functions that the query itself might never call.
const MAX_TIME: Duration = Duration::from_millis(25);

/// Casts that keep values apart and in order, and cannot fail.
const ORDER_PRESERVING: [u32; 9] = [
    oids::F_INT4_INT2,
    oids::F_INT8_INT2,
    oids::F_INT8_INT4,
    oids::F_FLOAT8_INT2,
    oids::F_FLOAT8_INT4,
    oids::F_FLOAT8_FLOAT4,
    oids::F_NUMERIC_INT2,
    oids::F_NUMERIC_INT4,
    oids::F_NUMERIC_INT8,
];

pub struct Found {
    /// The values that give the wanted outcome with some constant.
    pub values: ValueSet,
    /// How many constants are not NULL, and whether any is.
    pub constants: usize,
    pub has_null: bool,
    /// No trained row equals one of the constants.
    pub has_absent: bool,
    pub is_plain: bool,
}

/// What one run of the planner remembers of its comparisons.
pub struct Comparisons {
    folded: Folded,
    placements: RefCell<Placements>,
    evaluations: Evaluations,
    time: TimeAllowance,
}

impl Default for Comparisons {
    fn default() -> Self {
        Self {
            folded: Folded::default(),
            placements: RefCell::default(),
            evaluations: Evaluations::default(),
            time: TimeAllowance::new(MAX_TIME),
        }
    }
}

/// `operand operator constant`, or the same with an array of constants.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub operation: Binary,
    /// The constant is on the left.
    pub commuted: bool,
    pub is_array: bool,
    /// Core asks the operator for a selectivity, as it does except under a test such as IS UNKNOWN.
    pub is_estimated_by_core: bool,
}

/// An operator as it relates to the column's order.
struct Ordered {
    btree: Btree,
    /// The operand's and the constant's types, as the operator declares them.
    types: [Oid; 2],
    strategy: Strategy,
    /// It is the negation of that strategy.
    negated: bool,
}

impl Comparisons {
    pub fn find(
        &self,
        root: Root,
        operand: &Operand,
        comparison: Comparison,
        outcome: bool,
    ) -> Result<Found, Reason> {
        let Comparison {
            operation,
            commuted,
            is_array,
            is_estimated_by_core,
        } = comparison;
        let ordered = ordered(operand, operation, commuted);
        let other = if commuted {
            operation.left
        } else {
            operation.right
        };
        let is_folded_by_core = matches!(other.form(), Form::Constant)
            || (is_estimated_by_core
                && (is_array || folding::is_folded_by_core(operation.operator)));
        let folded = self
            .folded
            .value_of(root, other, is_folded_by_core, &self.time)?;
        let Constants {
            values: constants,
            has_null,
        } = folded.constants(is_array).ok_or(Reason::NotConstant)?;
        if constants.len() > MAX_CONSTANTS {
            return Err(Reason::TooLarge);
        }

        let (values, has_absent) = match &ordered {
            Some(ordered) if operand.column_type.may_fail_to_compare => {
                subtransaction::attempt_within(&self.time, || {
                    self.search(operand, ordered, &constants, outcome)
                })??
            }
            Some(ordered) => self.search(operand, ordered, &constants, outcome)?,
            None => (
                self.evaluations.values(
                    operand, operation, commuted, &constants, outcome, &self.time,
                )?,
                false,
            ),
        };
        Ok(Found {
            values,
            constants: constants.len(),
            has_null,
            has_absent,
            is_plain: ordered.is_some() && operand.casts.is_empty(),
        })
    }

    fn search(
        &self,
        operand: &Operand,
        ordered: &Ordered,
        constants: &[Constant],
        outcome: bool,
    ) -> Result<(ValueSet, bool), Reason> {
        let mut search = Search::new(operand, ordered.btree, ordered.types)?;
        let mut ranges = smallvec::SmallVec::<[_; 8]>::new();
        for constant in constants {
            let equal = search.range_of(constant, &self.placements)?;
            match (ordered.strategy, outcome != ordered.negated) {
                (Strategy::Equal, true) => ranges.push(equal),
                (Strategy::Equal, false) => ranges.extend([equal.less(), equal.greater()]),
                (Strategy::Less, true) | (Strategy::AtLeast, false) => ranges.push(equal.less()),
                (Strategy::AtMost, true) | (Strategy::Greater, false) => {
                    ranges.push(equal.at_most())
                }
                (Strategy::AtLeast, true) | (Strategy::Less, false) => {
                    ranges.push(equal.at_least())
                }
                (Strategy::Greater, true) | (Strategy::AtMost, false) => {
                    ranges.push(equal.greater())
                }
            }
        }
        Ok((
            ValueSet::of_ranges(ranges),
            search.met_absent && ordered.strategy == Strategy::Equal,
        ))
    }
}

fn ordered(operand: &Operand, operation: Binary, commuted: bool) -> Option<Ordered> {
    let column = operand.column_type;
    let btree = match operand.casts[..] {
        [] => column.btree,
        [(cast, _)] if ORDER_PRESERVING.contains(&cast.to_u32()) => Btree::of(
            if commuted {
                operation.right
            } else {
                operation.left
            }
            .type_id(),
        )?,
        _ => return None,
    };
    let direct = btree.interpret(operation.operator);
    let (strategy, [left, right]) =
        direct.or_else(|| btree.interpret(types::negator(operation.operator)?))?;
    let (strategy, types) = if commuted {
        (strategy.commuted(), [right, left])
    } else {
        (strategy, [left, right])
    };

    // Two deterministic collations order strings differently, but agree on which are equal.
    let collations = [operation.collation, column.collation];
    let has_same_order = collations[0] == collations[1]
        || column.collation == Oid::INVALID
        || (strategy == Strategy::Equal && collations.into_iter().all(types::is_deterministic));
    (has_same_order && types[0] == btree.input_type).then_some(Ordered {
        btree,
        types,
        strategy,
        negated: direct.is_none(),
    })
}
