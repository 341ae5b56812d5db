//! Operators as they relate to the order of their operand's type.

use std::cmp::Ordering;

use crate::pg::types::{Btree, Strategy};
use crate::pg::{Oid, types};

#[derive(Clone, Copy)]
pub struct Ordered {
    pub btree: Btree,
    /// The operand's and the constant's types, as the operator declares them.
    pub types: [Oid; 2],
    strategy: Strategy,
    /// It is the negation of that strategy.
    negated: bool,
}

impl Ordered {
    /// `commuted` says that the operand is on the operator's right.
    pub fn new(btree: Btree, operator: Oid, commuted: bool) -> Option<Self> {
        let direct = btree.interpret(operator);
        let (strategy, [left, right]) =
            direct.or_else(|| btree.interpret(types::negator(operator)?))?;
        let (strategy, types) = if commuted {
            (strategy.commuted(), [right, left])
        } else {
            (strategy, [left, right])
        };
        Some(Self {
            btree,
            types,
            strategy,
            negated: direct.is_none(),
        })
    }

    /// The type's own equality.
    pub fn equality(btree: Btree) -> Self {
        Self {
            btree,
            types: [btree.input_type; 2],
            strategy: Strategy::Equal,
            negated: false,
        }
    }

    pub fn is_equality(&self) -> bool {
        self.strategy == Strategy::Equal
    }

    /// Whether it orders values as a column of another collation does. Two deterministic
    /// collations order strings differently, but agree on which are equal.
    pub fn agrees(&self, own: Oid, column: Oid) -> bool {
        own == column
            || column == Oid::INVALID
            || (self.is_equality() && [own, column].into_iter().all(types::is_deterministic))
    }

    /// The relations to the constant that make the operator give `outcome`.
    pub fn strategies(&self, outcome: bool) -> &'static [Strategy] {
        use Strategy::*;
        match (self.strategy, outcome != self.negated) {
            (Equal, true) => &[Equal],
            (Equal, false) => &[Less, Greater],
            (Less, true) | (AtLeast, false) => &[Less],
            (AtMost, true) | (Greater, false) => &[AtMost],
            (AtLeast, true) | (Less, false) => &[AtLeast],
            (Greater, true) | (AtMost, false) => &[Greater],
        }
    }

    pub fn gives(&self, outcome: bool, ordering: Ordering) -> bool {
        self.strategies(outcome)
            .iter()
            .any(|strategy| match strategy {
                Strategy::Less => ordering.is_lt(),
                Strategy::AtMost => ordering.is_le(),
                Strategy::Equal => ordering.is_eq(),
                Strategy::AtLeast => ordering.is_ge(),
                Strategy::Greater => ordering.is_gt(),
            })
    }
}
