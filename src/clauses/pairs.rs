//! One column against another of the same table.

use std::cmp::Ordering;

use code_estimate::{Precision, Reason};
use code_model::{Region, ValueRange, ValueSet};
use smallvec::{SmallVec, smallvec};

use super::containment::Outcome;
use super::operand::Columns;
use super::ordered::Ordered;
use super::paths;
use crate::columns::{Derivation, Sign};
use crate::pg::Attno;
use crate::pg::expr::Binary;

/// The rows at which a pair without a column of its own is compared.
const PROBES: usize = 48;

/// `a operator b`, or for `None` `a IS NOT DISTINCT FROM b`. `None` if this is no such comparison.
pub fn compare(
    columns: Columns,
    operation: Binary,
    is_null_safe: bool,
) -> Option<Result<Outcome, Reason>> {
    let numbers = [
        columns.number(operation.left)?,
        columns.number(operation.right)?,
    ];
    let [a, b] = numbers.map(|number| columns.binding.column(number).map(|(column, _)| column));
    let pair = [a?, b?];
    let [a, b] = match pair.map(|column| columns.permitted(column)) {
        [Ok(a), Ok(b)] => [a, b],
        [Err(reason), _] | [_, Err(reason)] => return Some(Err(reason)),
    };
    let ordered = Ordered::new(a.btree, operation.operator, false).filter(|ordered| {
        a.is_comparable_with(b) && ordered.agrees(operation.collation, a.collation)
    })?;
    let derived = |numbers: [Attno; 2]| {
        columns
            .binding
            .derived_from(&numbers)
            .find(|(_, derived)| derived.derivation == Derivation::Comparison)
    };
    let found = derived(numbers)
        .map(|(column, _)| (column, false))
        .or_else(|| Some((derived([numbers[1], numbers[0]])?.0, true)));
    let Some((column, is_swapped)) = found else {
        return Some(independent(columns, pair, &ordered, is_null_safe));
    };
    let signs = |test: &dyn Fn(Ordering) -> bool| {
        let wanted = [Ordering::Less, Ordering::Equal, Ordering::Greater]
            .into_iter()
            .filter(|&own| test(if is_swapped { own.reverse() } else { own }));
        ValueSet::of_ranges(
            wanted.map(|own| paths::range_of(columns.dictionary(column), &[Sign::from(own) as u8])),
        )
    };
    let holds = signs(&|ordering| ordered.gives(true, ordering));
    let (holds, known) = match is_null_safe {
        true => (holds.union(&ValueRange::NULL.into()), Region::everything()),
        false => (holds, Region::column(column, signs(&|_| true))),
    };
    Some(Ok(Outcome {
        holds: Region::column(column, holds),
        known,
        columns: smallvec![column],
        precision: Precision::Counted,
    }))
}

/// Training found nothing to say against independence, so the two distributions give the answer.
fn independent(
    columns: Columns,
    pair: [usize; 2],
    ordered: &Ordered,
    is_null_safe: bool,
) -> Result<Outcome, Reason> {
    let [a, b] = pair.map(|column| columns.dictionary(column));
    let present = b.selectivity(&ValueRange::NOT_NULL.into());
    if a.values().len() == 0 || present == 0.0 || pair[0] == pair[1] {
        return Err(Reason::Unsupported);
    }
    let (mut comparator, mut share) = (columns.permitted(pair[0])?.comparator(), 0.0);
    for step in 0..PROBES {
        let value = a.value(a.value_near((step as f64 + 0.5) / PROBES as f64));
        let equal = b
            .locate(|stored| comparator.compare(stored, value))
            .range(0.5);
        let sides = [
            (Ordering::Less, equal.greater()),
            (Ordering::Equal, equal),
            (Ordering::Greater, equal.less()),
        ];
        let wanted = sides
            .into_iter()
            .filter(|(ordering, _)| ordered.gives(true, *ordering))
            .map(|(_, range)| range);
        share += b.selectivity(&ValueSet::of_ranges(wanted)) / present / PROBES as f64;
    }
    let both = |values: ValueRange| {
        let mut both = Region::column(pair[0], values.into());
        both.and(&Region::column(pair[1], values.into()))
            .then_some(both)
            .ok_or(Reason::TooLarge)
    };
    // Rows between the probes may go the other way.
    let margin = if ordered.is_equality() {
        0.5 / a.rows() as f64
    } else {
        0.05 / PROBES as f64
    };
    let (mut holds, id) = (
        both(ValueRange::NOT_NULL)?,
        (pair[0] << 16 | pair[1]) as u32 ^ (share as f32).to_bits(),
    );
    let fits = holds.and(&Region::chance(id, share.clamp(margin, 1.0 - margin)))
        && (!is_null_safe || holds.or(&both(ValueRange::NULL)?));
    let known = if is_null_safe {
        Region::everything()
    } else {
        both(ValueRange::NOT_NULL)?
    };
    fits.then_some(Outcome {
        holds,
        known,
        columns: SmallVec::from(pair),
        precision: Precision::Independent,
    })
    .ok_or(Reason::TooLarge)
}
