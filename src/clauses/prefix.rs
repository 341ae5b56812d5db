//! `LIKE 'prefix%'`, the commonest pattern, which needs no call of the operator.

use code_model::{Lookup, ValueRange, ValueSet};
use pgrx::pg_sys as oids;

use super::operand::{Operand, Reading, Wrapping};
use super::placing::position_of_bytes;
use crate::columns::{Comparator, document};
use crate::pg::{Oid, types};

/// The prefix, and whether the operator is not `NOT LIKE`.
pub fn of_pattern(function: Oid, collation: Oid, pattern: &[u8]) -> Option<(Vec<u8>, bool)> {
    types::is_deterministic(collation).then_some(())?;
    let is_like = match function.to_u32() {
        oids::F_STARTS_WITH => return Some((pattern.to_vec(), true)),
        oids::F_TEXTLIKE | oids::F_BPCHARLIKE => true,
        oids::F_TEXTNLIKE | oids::F_BPCHARNLIKE => false,
        _ => return None,
    };
    let (mut bytes, mut prefix) = (pattern.iter().copied(), Vec::new());
    loop {
        match bytes.next()? {
            b'%' => return bytes.next().is_none().then_some((prefix, is_like)),
            b'_' => return None,
            b'\\' => prefix.push(bytes.next()?),
            byte => prefix.push(byte),
        }
    }
}

/// Most values differ in their first byte, which a call of memcmp is slow to find.
#[inline]
fn starts_with(value: &[u8], prefix: &[u8]) -> bool {
    value.len() >= prefix.len() && value.iter().zip(prefix).all(|(a, b)| a == b)
}

/// The values that start with `prefix`, if the operand is bare text.
pub fn values(operand: &Operand, prefix: &[u8]) -> Option<ValueSet> {
    let dictionary = operand.dictionary;
    let encoded = [&[document::STRING], prefix].concat();
    let prefix = match operand.reading {
        _ if operand.wrapping != Wrapping::Bare => return None,
        // A path's numbers are stored apart from its strings.
        Reading::Text
            if prefix.first().is_some_and(u8::is_ascii_alphabetic)
                && !b"true".starts_with(prefix)
                && !b"false".starts_with(prefix) =>
        {
            &encoded
        }
        Reading::Stored
            if [oids::TEXTOID, oids::VARCHAROID, oids::BPCHAROID]
                .contains(&operand.column_type.type_id) =>
        {
            prefix
        }
        _ => return None,
    };
    let mut comparator = operand.column_type.comparator();
    let is_in_byte_order = matches!(comparator, Comparator::Bytes);
    if dictionary.is_verbatim() && !is_in_byte_order {
        return Some(dictionary.matching(|value| starts_with(value, prefix)));
    }
    // In most collations, letters sort after digits and signs, and "z" after the other letters.
    let last = [
        prefix,
        if is_in_byte_order {
            &[0xff; 8]
        } else {
            b"zzzzzzzz"
        },
    ]
    .concat();
    let [from, to] = [prefix, &last].map(|sought| {
        match dictionary.locate(|stored| comparator.compare(stored, sought)) {
            lookup @ Lookup::Interval { below, above, .. } => {
                lookup.range(position_of_bytes(below, sought, above).clamp(1e-9, 1.0 - 1e-9))
            }
            lookup => lookup.range(0.5),
        }
    });
    let range = ValueSet::from(from.at_least()).intersection(&to.at_most().into());
    if is_in_byte_order {
        return Some(range);
    }
    // Such a collation puts "AB" and "a b" among the values that start with "ab". An interval is
    // taken to be like the stored value before it.
    let first = dictionary.values().len().min(from.first_code() / 2);
    let inside = (first..dictionary.values().len())
        .take_while(|&index| dictionary.code_of(index) < to.first_code());
    let strangers = inside
        .filter(|&index| !starts_with(dictionary.value(index), prefix))
        .map(|index| dictionary.code_of(index));
    let strangers = ValueSet::of_ranges(strangers.map(|code| {
        ValueRange::of_codes(code..code + 1 + usize::from(dictionary.is_interval(code + 1)))
    }));
    Some(range.intersection(&strangers.complement()))
}
