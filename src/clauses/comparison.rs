//! Which of a column's values satisfy `operand operator constant`.
//!
//! An operator that agrees with the column's order is answered by searching the dictionary. Any
//! other is tried on each stored value.

use std::cell::RefCell;

use code_model::ValueSet;
use pgrx::pg_sys as oids;

use super::evaluation::Evaluations;
use super::operand::Operand;
use super::reason::Reason;
use super::search::{Placements, Search};
use crate::pg::expr::{Binary, Constant, Constants, Form};
use crate::pg::planner::Root;
use crate::pg::types::{self, Btree, Strategy};
use crate::pg::{Oid, transaction};

/// The most elements in an IN list or an array.
const MAX_CONSTANTS: usize = 10_000;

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
#[derive(Default)]
pub struct Comparisons {
    placements: RefCell<Placements>,
    evaluations: Evaluations,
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
        operation: Binary,
        commuted: bool,
        is_array: bool,
        outcome: bool,
    ) -> Result<Found, Reason> {
        let ordered = ordered(operand, operation, commuted);
        let other = if commuted {
            operation.left
        } else {
            operation.right
        };
        let folded = match other.form() {
            Form::Constant => other,
            // Core may not have evaluated it, so its error is not the query's.
            _ => transaction::attempt(|| root.fold(other)).map_err(|_| Reason::Failed)?,
        };
        let Constants {
            values: constants,
            has_null,
        } = folded.constants(is_array).ok_or(Reason::NotConstant)?;
        if constants.len() > MAX_CONSTANTS {
            return Err(Reason::TooLarge);
        }

        let (values, has_absent) = match &ordered {
            Some(ordered) if operand.column_type.is_container => {
                transaction::attempt(|| self.search(operand, ordered, &constants, outcome))
                    .map_err(|_| Reason::Failed)??
            }
            Some(ordered) => self.search(operand, ordered, &constants, outcome)?,
            None => (
                self.evaluations
                    .values(operand, operation, commuted, &constants, outcome)?,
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
