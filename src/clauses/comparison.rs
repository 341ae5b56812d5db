//! Which of a column's values satisfy `operand operator constant`.
//!
//! An operator that agrees with the column's order is answered by searching the dictionary. Any
//! other is computed on the stored values.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::time::Duration;

use code_estimate::Reason;
use code_model::{Sample, ValueSet};
use pgrx::pg_sys as oids;
use smallvec::SmallVec;

use super::evaluation::{Evaluations, Test};
use super::folding::Folded;
use super::matches::Matches;
use super::operand::{Operand, Reading, Wrapping};
use super::ordered::Ordered;
use super::search::{Placements, Search};
use super::{callable, outputs, paths};
use crate::columns;
use crate::columns::document;
use crate::pg::expr::{Binary, Constant, Constants, Form};
use crate::pg::planner::Root;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::types::{Btree, Strategy};
use crate::pg::{subtransaction, types};

/// The most elements in an IN list or an array.
pub const MAX_CONSTANTS: usize = 10_000;
/// The processor time of one query level for functions that the query itself might never call.
const MAX_TIME: Duration = Duration::from_millis(25);

pub struct Found {
    /// The values that give the wanted outcome with some constant.
    pub matches: Matches,
    /// How many constants are not NULL, and whether any is.
    pub constants: usize,
    pub has_null: bool,
    /// No trained row equals one of the constants.
    pub has_absent: bool,
    pub is_on_bare_column: bool,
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
pub struct Comparison<'e> {
    pub operation: Binary<'e>,
    /// The constant is on the left.
    pub commuted: bool,
    pub is_array: bool,
    /// Core asks the operator for a selectivity, as it does except under a test such as IS UNKNOWN.
    pub is_estimated_by_core: bool,
}

impl Comparisons {
    /// The value of the side that reads no column, or with `is_array` its elements.
    pub fn constants(&self, root: Root, comparison: Comparison) -> Result<Constants, Reason> {
        let Comparison {
            operation,
            commuted,
            is_array,
            is_estimated_by_core,
        } = comparison;
        let other = if commuted {
            operation.left
        } else {
            operation.right
        };
        let is_folded_by_core = matches!(other.form(), Form::Constant)
            || (is_estimated_by_core
                && (is_array || callable::is_folded_by_core(operation.operator)));
        let constants =
            self.folded
                .constants_of(root, other, is_array, is_folded_by_core, &self.time)?;
        if constants.values.len() > MAX_CONSTANTS {
            Err(Reason::TooLarge)
        } else {
            Ok(constants)
        }
    }

    pub fn test(&self, operand: &Operand, test: Test) -> Result<Matches, Reason> {
        self.evaluations.matches(operand, test, &self.time)
    }

    /// See [`outputs::hashes`].
    pub fn outputs(
        &self,
        operand: &Operand,
        sample: &Sample,
        rows: &[u16],
    ) -> Result<Vec<u64>, Reason> {
        outputs::hashes(operand, sample, rows, &self.time)
    }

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
            ..
        } = comparison;
        let Constants {
            values: constants,
            has_null,
        } = self.constants(root, comparison)?;
        let listed = |values| Matches::listed(values, operand.known());
        let ordered = ordered(operand, operation, commuted);
        let mut has_absent = false;
        let matches = match (ordered, operand.reading, operand.wrapping) {
            (Some(ordered), Reading::Stored | Reading::LengthOrNull, _) => {
                let search = || self.search(operand, &ordered, &constants, outcome);
                let (values, met_absent) = match operand.column_type.may_fail_to_compare {
                    true => subtransaction::attempt_within(&self.time, search)??,
                    false => search()?,
                };
                has_absent = met_absent;
                listed(if operand.reading == Reading::Stored {
                    values
                } else {
                    values.intersection(&operand.known())
                })
            }
            (Some(ordered), _, Wrapping::Number) => {
                let mut values = ValueSet::default();
                for constant in &constants {
                    let number =
                        columns::scalar(types::base_type(constant.type_id), &constant.bytes)
                            .ok_or(Reason::Unsupported)?;
                    for &strategy in ordered.strategies(outcome) {
                        values =
                            values.union(&paths::numbers(operand.dictionary, strategy, number));
                    }
                }
                Matches::listed(
                    values,
                    paths::of_types(operand.dictionary, document::NUMBER..document::STRING),
                )
            }
            (Some(ordered), Reading::Text, _)
                if constants.len() == 1 || ordered.gives(outcome, Ordering::Equal) =>
            {
                let spellings = constants
                    .iter()
                    .flat_map(|constant| paths::spellings(&constant.bytes));
                let equal = listed(ValueSet::of_ranges(
                    spellings.map(|encoded| paths::range_of(operand.dictionary, &encoded)),
                ));
                if ordered.gives(outcome, Ordering::Equal) {
                    equal
                } else {
                    equal.others()
                }
            }
            _ => {
                let Binary {
                    operator,
                    collation,
                    ..
                } = operation;
                self.test(
                    operand,
                    Test::Operator {
                        operator,
                        collation,
                        commuted,
                        constants: constants.to_vec(),
                        outcome,
                    },
                )?
            }
        };
        let is_on_bare_column = ordered.is_some() && operand.expr.column().is_some();
        Ok(Found {
            matches,
            constants: constants.len(),
            has_null,
            has_absent,
            is_on_bare_column,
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
        let mut ranges = SmallVec::<[_; 8]>::new();
        for constant in constants {
            let equal = search.range_of(constant, &self.placements)?;
            ranges.extend(
                ordered
                    .strategies(outcome)
                    .iter()
                    .map(|strategy| match strategy {
                        Strategy::Less => equal.less(),
                        Strategy::AtMost => equal.at_most(),
                        Strategy::Equal => equal,
                        Strategy::AtLeast => equal.at_least(),
                        Strategy::Greater => equal.greater(),
                    }),
            );
        }
        Ok((
            ValueSet::of_ranges(ranges),
            search.met_absent && ordered.is_equality(),
        ))
    }
}

/// The operator, if a search of the dictionary can answer it.
fn ordered(operand: &Operand, operation: Binary, commuted: bool) -> Option<Ordered> {
    let column = operand.column_type;
    let btree = match (operand.wrapping, operand.reading) {
        (Wrapping::Formula, _) | (Wrapping::Bare, Reading::Json) => return None,
        (Wrapping::Bare, Reading::Stored | Reading::LengthOrNull) => column.btree,
        _ => Btree::of(operand.expr.type_id())?,
    };
    let ordered = Ordered::new(btree, operation.operator, commuted)
        .filter(|ordered| ordered.types[0] == btree.input_type)?;
    match (operand.wrapping, operand.reading) {
        (Wrapping::Bare, Reading::Text) => {
            ordered.is_equality()
                && ordered.types[1] == oids::TEXTOID
                && types::is_deterministic(operation.collation)
        }
        _ => ordered.agrees(operation.collation, column.collation),
    }
    .then_some(ordered)
}
