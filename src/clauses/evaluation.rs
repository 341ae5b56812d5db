//! Tries an operator on each of a column's stored values.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use code_model::ValueSet;
use pgrx::pg_sys as oids;
use rustc_hash::FxHashMap;

use super::operand::Operand;
use super::reason::Reason;
use crate::pg::datum::{Function, Operation, Storage};
use crate::pg::expr::{Binary, Constant};
use crate::pg::memory::Scratch;
use crate::pg::time_limit::TimeAllowance;
use crate::pg::{Oid, interrupts, subtransaction, types};

/// The most calls of operators in planning one query level.
const MAX_CALLS: usize = 20_000;
/// Tests of a prefix that cost as much as one call.
const PREFIXES_PER_CALL: usize = 16;
/// How long a connection leaves an operator to PostgreSQL once it has run out of time on a column.
const REST: Duration = Duration::from_secs(60);

/// A model's column, its casts with their collations, and an operator.
type Question = ((Oid, usize), Vec<(Oid, Oid)>, Oid);

thread_local! {
    static SLOW: RefCell<FxHashMap<Question, Instant>> = RefCell::default();
}

#[derive(PartialEq, Eq, Hash)]
struct Key {
    column: (Oid, usize),
    casts: Vec<(Oid, Oid)>,
    operator: (Oid, Oid, bool),
    constants: Vec<Constant>,
    outcome: bool,
}

#[derive(Default)]
pub struct Evaluations {
    /// Each partition of a table asks the same questions.
    known: RefCell<FxHashMap<Key, Result<ValueSet, Reason>>>,
    calls: Budget,
}

#[derive(Default)]
struct Budget(Cell<usize>);

impl Budget {
    fn spend(&self, calls: usize) -> Result<(), Reason> {
        let spent = self.0.get() + calls;
        (spent <= MAX_CALLS)
            .then(|| self.0.set(spent))
            .ok_or(Reason::TooLarge)
    }
}

impl Evaluations {
    /// The values for which the operator gives `outcome` with some constant.
    pub fn values(
        &self,
        operand: &Operand,
        operation: Binary,
        commuted: bool,
        constants: &[Constant],
        outcome: bool,
        time: &TimeAllowance,
    ) -> Result<ValueSet, Reason> {
        let key = Key {
            column: (operand.model, operand.index),
            casts: operand.casts.clone(),
            operator: (operation.operator, operation.collation, commuted),
            constants: constants.to_vec(),
            outcome,
        };
        if let Some(known) = self.known.borrow().get(&key) {
            return known.clone();
        }
        let values = evaluate(operand, &key, &self.calls, time);
        self.known.borrow_mut().insert(key, values.clone());
        values
    }
}

fn evaluate(
    operand: &Operand,
    key: &Key,
    calls: &Budget,
    time: &TimeAllowance,
) -> Result<ValueSet, Reason> {
    let Key {
        operator: (operator, collation, commuted),
        constants,
        outcome,
        ..
    } = key;
    let function = types::operator_function(*operator);
    if !types::is_harmless(function, true) {
        return Err(Reason::Unsupported);
    }
    let Operand {
        column_type,
        dictionary,
        casts,
        ..
    } = operand;
    if !dictionary.is_verbatim() {
        return Err(Reason::ValuesIncomplete);
    }
    if let ([], false, [pattern]) = (&casts[..], commuted, &constants[..])
        && let Some((prefix, is_like)) = like_prefix(function, *collation, &pattern.bytes)
    {
        calls.spend(dictionary.values().len() / PREFIXES_PER_CALL)?;
        // Most values differ in their first byte, which a call of memcmp is slow to find.
        let has_prefix = |value: &[u8]| {
            value.len() >= prefix.len() && value.iter().zip(prefix).all(|(a, b)| a == b)
        };
        return Ok(dictionary.matching(|value| (has_prefix(value) == is_like) == *outcome));
    }
    calls.spend(dictionary.values().len() * constants.len())?;
    let Some(first) = constants.first() else {
        return Ok(ValueSet::default());
    };

    let question = (key.column, casts.clone(), *operator);
    let is_resting = |since: &Instant| since.elapsed() < REST;
    if time.is_spent() || SLOW.with_borrow(|slow| slow.get(&question).is_some_and(is_resting)) {
        return Err(Reason::TooSlow);
    }
    // The query may never have given the operator these values, so an error is not its error.
    let tried = subtransaction::attempt_within(time, || {
        let storage = [column_type.storage, Storage::of(first.type_id)];
        let function = Function::new(function, *collation);
        let mut operation = Operation::new(operand.cast_functions(), function, storage, *commuted);
        let (scratch, mut met_null) = (Scratch::new(), false);
        let values = dictionary.matching(|value| {
            interrupts::check();
            constants.iter().any(|constant| {
                let result = scratch
                    .run(|| operation.test(column_type.to_datum_bytes(value), &constant.bytes));
                met_null |= result.is_none();
                result == Some(*outcome)
            })
        });
        if met_null {
            Err(Reason::Unsupported)
        } else {
            Ok(values)
        }
    });
    if time.is_spent() {
        SLOW.with_borrow_mut(|slow| {
            slow.retain(|_, since| is_resting(since));
            slow.insert(question, Instant::now());
        });
    }
    tried?
}

/// For `LIKE 'prefix%'`, the commonest pattern, the prefix and whether it is not `NOT LIKE`.
fn like_prefix(function: Oid, collation: Oid, pattern: &[u8]) -> Option<(&[u8], bool)> {
    let is_like = match function.to_u32() {
        oids::F_TEXTLIKE | oids::F_BPCHARLIKE => true,
        oids::F_TEXTNLIKE | oids::F_BPCHARNLIKE => false,
        _ => return None,
    };
    let prefix = pattern.strip_suffix(b"%")?;
    let is_literal = !prefix.iter().any(|byte| b"%_\\".contains(byte));
    (is_literal && types::is_deterministic(collation)).then_some((prefix, is_like))
}
