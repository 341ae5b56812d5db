//! Comparing stored values, and placing them on a line.

use std::cmp::Ordering;

use pgrx::pg_sys as oids;

use crate::pg::Oid;
use crate::pg::datum::{self, Operation};
use crate::pg::numeric::Numeric;

pub(super) const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// A btree comparison. The common ones are repeated here, since a call costs more than they do.
pub enum Comparator {
    Integer,
    Float,
    Numeric,
    Bytes,
    Function(Operation),
}

impl Comparator {
    /// See [`code_model::Source::sort_key`].
    #[inline]
    pub fn sort_key(&self, value: &[u8]) -> Option<u64> {
        let signed = match self {
            Self::Integer => datum::integer(value),
            Self::Numeric => Numeric::new(value).sort_key(),
            Self::Float if float(value).is_nan() => i64::MAX,
            Self::Float => return Some(ordered_bits(float(value))),
            Self::Bytes => {
                return Some(u64::from_be_bytes(std::array::from_fn(|byte| {
                    *value.get(byte).unwrap_or(&0)
                })));
            }
            Self::Function(_) => return None,
        };
        Some(signed as u64 ^ 1 << 63)
    }

    #[inline]
    pub fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Integer => datum::integer(a).cmp(&datum::integer(b)),
            Self::Bytes => a.cmp(b),
            Self::Numeric => Numeric::new(a).compare(Numeric::new(b)),
            Self::Function(operation) => operation.compare(a, b),
            // PostgreSQL puts NaN above all numbers, and equal to itself.
            Self::Float => {
                let (a, b) = (float(a), float(b));
                a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()))
            }
        }
    }
}

/// Bits that sort as the numbers do. The two zeros are one.
pub(super) fn ordered_bits(number: f64) -> u64 {
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 0 {
        bits | 1 << 63
    } else {
        !bits
    }
}

#[inline]
fn float(bytes: &[u8]) -> f64 {
    match bytes.len() {
        4 => f32::from_bits(datum::integer(bytes) as u32).into(),
        _ => f64::from_bits(datum::integer(bytes) as u64),
    }
}

/// A value's place on a line, for interpolating. Types that can be compared share a line.
pub fn scalar(type_id: Oid, bytes: &[u8]) -> Option<f64> {
    match type_id {
        oids::INT2OID | oids::INT4OID | oids::INT8OID | oids::MONEYOID => {
            Some(datum::integer(bytes) as f64)
        }
        oids::TIMEOID | oids::TIMESTAMPOID | oids::TIMESTAMPTZOID => {
            Some(datum::integer(bytes) as f64)
        }
        oids::DATEOID => Some(datum::integer(bytes) as f64 * MICROSECONDS_PER_DAY),
        oids::FLOAT4OID | oids::FLOAT8OID => Some(float(bytes)),
        oids::NUMERICOID => Some(Numeric::new(bytes).to_float()),
        _ => None,
    }
}

/// The value nearest to a place on [`scalar`]'s line, which lies between two values of the type.
pub fn from_scalar(type_id: Oid, place: f64) -> Option<Vec<u8>> {
    let whole = |place: f64, length: usize| (place.round() as i64).to_le_bytes()[..length].to_vec();
    Some(match type_id {
        oids::INT2OID => whole(place, 2),
        oids::INT4OID => whole(place, 4),
        oids::DATEOID => whole(place / MICROSECONDS_PER_DAY, 4),
        oids::INT8OID
        | oids::MONEYOID
        | oids::TIMEOID
        | oids::TIMESTAMPOID
        | oids::TIMESTAMPTZOID => whole(place, 8),
        oids::FLOAT4OID => (place as f32).to_le_bytes().to_vec(),
        oids::FLOAT8OID => place.to_le_bytes().to_vec(),
        oids::NUMERICOID => datum::from_text(format!("{place:e}").as_bytes(), type_id),
        _ => return None,
    })
}
