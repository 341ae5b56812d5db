//! A function's results on the rows of a model's sample, to tell how many groups it makes.

use code_estimate::Reason;
use code_model::Sample;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::applied::Applied;
use super::operand::Operand;
use crate::columns;
use crate::pg::memory::Scratch;
use crate::pg::subtransaction;
use crate::pg::time_limit::TimeAllowance;

/// A hash of the operand's value on each of `rows`.
pub fn hashes(
    operand: &Operand,
    sample: &Sample,
    rows: &[u16],
    time: &TimeAllowance,
) -> Result<Vec<u64>, Reason> {
    Applied::check(operand)?;
    let (dictionary, type_id) = (operand.dictionary, operand.column_type.type_id);
    let scalar = |position| {
        columns::scalar(type_id, dictionary.value(position)).filter(|value| value.abs() < 1e18)
    };
    // An interval's values are not stored, so a row's tag picks one between its ends.
    let between = |below: usize, tag: u16| {
        let (start, end) = (
            scalar(below)?,
            scalar((below + 1).min(dictionary.values().len() - 1))?,
        );
        columns::from_scalar(
            type_id,
            start + (end - start) * f64::from(tag) / f64::from(u16::MAX),
        )
    };
    let compute = || {
        let (mut applied, mut known) = (Applied::new(operand), FxHashMap::default());
        let mut hash =
            |value: Option<&[u8]>| applied.of(value).map_or(0, |result| xxh3_64(&result));
        let of_row = |&row: &u16| {
            let code = sample.code(row.into(), operand.index);
            let below = dictionary.position_of(code);
            if dictionary.is_interval(code) {
                let value = between(below?, sample.tag(row.into(), operand.index))
                    .filter(|_| operand.is_stored())?;
                return Some(hash(Some(&value)));
            }
            Some(
                *known
                    .entry(code)
                    .or_insert_with(|| hash(below.map(|position| dictionary.value(position)))),
            )
        };
        rows.iter().map(of_row).collect::<Option<_>>()
    };
    // The query may never have given its functions these values, so an error is not its error.
    subtransaction::attempt_within(time, || Scratch::new().run(compute))?
        .ok_or(Reason::ValuesIncomplete)
}
