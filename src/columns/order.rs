//! Comparing stored values, and placing them on a line.

use std::cmp::Ordering;

use pgrx::pg_sys as oids;

use crate::pg::Oid;
use crate::pg::datum::{self, Operation};

const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// A btree comparison. The common ones are repeated here, since a call costs more than they do.
pub enum Comparator {
    Integer,
    Float,
    Bytes,
    Function(Operation),
}

impl Comparator {
    #[inline]
    pub fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Integer => datum::integer(a).cmp(&datum::integer(b)),
            Self::Bytes => a.cmp(b),
            Self::Function(operation) => operation.compare(a, b),
            // PostgreSQL puts NaN above all numbers, and equal to itself.
            Self::Float => {
                let (a, b) = (float(a), float(b));
                a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()))
            }
        }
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
        oids::NUMERICOID => Some(datum::numeric_to_float(bytes)),
        _ => None,
    }
}
