//! Computes a test on a column's stored values: on each if they are few, or else on some.

use std::cell::Cell;
use std::time::{Duration, Instant};

use code_estimate::{Memo, Reason};
use code_model::{ValueRange, ValueSet};
use rustc_hash::FxHashMap;

use super::applied::Applied;
use super::matches::Matches;
use super::operand::{DictionaryId, Operand};
use super::ordered::Ordered;
use super::probing::Prober;
use super::{callable, prefix, probing};
use crate::pg::datum::{Function, Operation, Storage};
use crate::pg::expr::Constant;
use crate::pg::local::backend_local;
use crate::pg::memory::Scratch;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::types::Btree;
use crate::pg::{Oid, interrupts, subtransaction, types};

/// The most calls of functions in planning one query level.
const MAX_CALLS: usize = 20_000;
/// Tests of a prefix that cost as much as one call.
const PREFIXES_PER_CALL: usize = 16;
/// With more values than this, probing is tried first.
const FEW_VALUES: usize = 2000;
const MAX_PROBED_CONSTANTS: usize = 16;
/// How long a connection leaves a test to PostgreSQL once it has run out of time on a column.
const REST: Duration = Duration::from_secs(60);

/// A model's column, and the functions that are called on it.
type Question = ((Oid, usize), Vec<Oid>);

backend_local! {
    static SLOW: FxHashMap<Question, Instant>
}

/// What is asked of an operand's value.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Test {
    IsNotNull,
    Is(bool),
    /// The operator gives `outcome` with some constant.
    Operator {
        operator: Oid,
        collation: Oid,
        commuted: bool,
        constants: Vec<Constant>,
        outcome: bool,
    },
}

#[derive(PartialEq, Eq, Hash)]
struct Evaluated {
    dictionary: DictionaryId,
    /// Renumbered, so that it is the same for each partition.
    operand: OwnedExpr,
    test: Test,
}

#[derive(Default)]
pub struct Evaluations {
    /// Each partition of a table asks the same questions.
    known: Memo<Evaluated, Result<Matches, Reason>>,
    calls: Cell<usize>,
}

impl Evaluations {
    fn spend(&self, calls: usize) -> Result<(), Reason> {
        let spent = self.calls.get() + calls;
        (spent <= MAX_CALLS)
            .then(|| self.calls.set(spent))
            .ok_or(Reason::TooLarge)
    }

    pub fn matches(
        &self,
        operand: &Operand,
        test: Test,
        time: &TimeAllowance,
    ) -> Result<Matches, Reason> {
        let key = Evaluated {
            dictionary: operand.dictionary_id,
            operand: OwnedExpr::renumbered(operand.expr, Some).ok_or(Reason::Unsupported)?,
            test: test.clone(),
        };
        self.known.get(key, || self.evaluate(operand, &test, time))
    }

    fn evaluate(
        &self,
        operand: &Operand,
        test: &Test,
        time: &TimeAllowance,
    ) -> Result<Matches, Reason> {
        let (dictionary, mut functions, mut calls) = (
            operand.dictionary,
            Vec::new(),
            operand.dictionary.values().len(),
        );
        let btree = Btree::of(types::base_type(operand.expr.type_id()));
        let mut ordered = btree
            .filter(|_| *test == Test::IsNotNull)
            .map(Ordered::equality);
        if let Test::Operator {
            operator,
            collation,
            commuted,
            constants,
            outcome,
        } = test
        {
            let function = types::operator_function(*operator);
            if !callable::may_test(*operator) {
                return Err(Reason::NotCalled);
            }
            if let ([pattern], false) = (&constants[..], commuted)
                && let Some((prefix, is_like)) =
                    prefix::of_pattern(function, *collation, &pattern.bytes)
                && !operand.column_type.may_fail_to_compare
                && self.spend(calls / PREFIXES_PER_CALL).is_ok()
                && let Some(values) = prefix::values(operand, &prefix)
            {
                let matches = Matches::listed(values, operand.known());
                return Ok(if is_like == *outcome {
                    matches
                } else {
                    matches.others()
                });
            }
            functions.push(function);
            calls *= constants.len().max(1);
            ordered = btree
                .and_then(|btree| Ordered::new(btree, *operator, *commuted))
                .filter(|_| constants.len() <= MAX_PROBED_CONSTANTS);
        }
        Applied::check(operand)?;
        // A function may tell 1.0 from 1.00, which the dictionary holds as one value.
        if dictionary.is_complete() && !dictionary.is_verbatim() {
            return Err(Reason::ValuesIncomplete);
        }
        let is_few = dictionary.is_verbatim() && dictionary.values().len() <= FEW_VALUES;
        let ordered = ordered.filter(|ordered| {
            !is_few && dictionary.values().len() > 0 && ordered.types[0] == ordered.btree.input_type
        });
        if ordered.is_none() && !dictionary.is_verbatim() {
            return Err(Reason::ValuesIncomplete);
        }
        self.spend(if ordered.is_some() {
            probing::MAX_PROBES / 4
        } else {
            calls
        })?;

        operand.expr.any(&mut |part| {
            functions.extend(part.function());
            false
        });
        let question = ((operand.dictionary_id.relation, operand.index), functions);
        let is_resting = |since: &Instant| since.elapsed() < REST;
        if time.is_spent() || SLOW.with_borrow(|slow| slow.get(&question).is_some_and(is_resting)) {
            return Err(Reason::TooSlow);
        }
        // The query may never have given its functions these values, so an error is not its error.
        let tried = subtransaction::attempt_within(time, || {
            Scratch::new().run(|| match ordered {
                Some(ordered) => probe(operand, test, &ordered),
                None => try_each(operand, test),
            })
        });
        if time.is_spent() {
            SLOW.with_borrow_mut(|slow| {
                slow.retain(|_, since| is_resting(since));
                slow.insert(question, Instant::now());
            });
        }
        tried?
    }
}

fn probe(operand: &Operand, test: &Test, ordered: &Ordered) -> Result<Matches, Reason> {
    let (collation, constants, outcome) = match test {
        Test::Operator {
            collation,
            constants,
            outcome,
            ..
        } => (*collation, &constants[..], *outcome),
        _ => (operand.expr.collation(), &[][..], true),
    };
    let mut prober = Prober::new(operand, ordered, collation).ok_or(Reason::Unsupported)?;
    let matches = prober.matches(constants, |ordering| ordered.gives(outcome, ordering));
    Ok(match test {
        Test::Operator { .. } if constants.is_empty() => {
            Matches::listed(ValueSet::default(), matches.known)
        }
        _ => matches,
    })
}

fn try_each(operand: &Operand, test: &Test) -> Result<Matches, Reason> {
    let mut applied = Applied::new(operand);
    let mut operation = match test {
        Test::Operator {
            operator,
            collation,
            commuted,
            constants,
            ..
        } => constants.first().map(|first| {
            let function = Function::new(types::operator_function(*operator), *collation);
            Operation::new(
                Vec::new(),
                function,
                [applied.storage(), Storage::of(first.type_id)],
                *commuted,
            )
        }),
        _ => None,
    };
    let (scratch, mut met_null) = (Scratch::new(), false);
    let mut passes = |stored: Option<&[u8]>| {
        interrupts::check();
        let value = applied.of(stored)?;
        Some(match (test, &mut operation) {
            (Test::IsNotNull, _) => true,
            (Test::Is(wanted), _) => value[..] == [u8::from(*wanted)],
            (
                Test::Operator {
                    constants, outcome, ..
                },
                Some(operation),
            ) => constants.iter().any(|constant| {
                let result = scratch.run(|| operation.test(&value, &constant.bytes));
                met_null |= result.is_none();
                result == Some(*outcome)
            }),
            (Test::Operator { .. }, None) => false,
        })
    };
    let dictionary = operand.dictionary;
    let results: Vec<Option<bool>> = std::iter::once(None)
        .chain(dictionary.values().map(Some))
        .map(&mut passes)
        .collect();
    // In a complete dictionary, each value's code is its place in that list.
    let set = |test: fn(&Option<bool>) -> bool| {
        let mut start = 0;
        let runs = results
            .chunk_by(|a, b| test(a) == test(b))
            .filter_map(|run| {
                start += run.len();
                test(&run[0]).then(|| ValueRange::of_codes(start - run.len()..start))
            });
        ValueSet::of_ranges(runs)
    };
    match met_null {
        true => Err(Reason::Unsupported),
        false => Ok(Matches::listed(
            set(|result| *result == Some(true)),
            set(Option::is_some),
        )),
    }
}
