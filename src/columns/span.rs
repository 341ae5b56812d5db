//! A range as a model sees it: the least and the greatest of its values, as numbers.
//!
//! An exclusive bound moves inwards by a step, and an absent one lies beyond every value. The empty
//! range starts after all others and ends before them. So `@>`, `<@` and `&&` are each two
//! comparisons, with no special cases. Stored models hold these numbers, so they may not change.

use pgrx::pg_sys as oids;

use super::order::{MICROSECONDS_PER_DAY, scalar};
use crate::pg::Oid;
use crate::pg::range::{Bound, RangeType};

/// Where an element that is itself infinite lies. NaN is greater still.
const FARTHEST: f64 = 1e300;
const UNBOUNDED: f64 = f64::MAX;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span {
    pub first: f64,
    pub last: f64,
}

impl Span {
    const EMPTY: Self = Self {
        first: f64::INFINITY,
        last: f64::NEG_INFINITY,
    };

    pub fn is_empty(self) -> bool {
        self.first > self.last
    }

    /// It is negative for the empty range.
    pub fn length(self) -> f64 {
        self.last - self.first
    }
}

/// Makes spans of one type's ranges and elements.
#[derive(Clone, Copy)]
pub struct SpanReader {
    range_type: RangeType,
    /// Between an element and the next, or 0 if there is no next.
    step: f64,
}

impl SpanReader {
    /// `None` unless it is a range of numbers, dates or times.
    pub fn of(type_id: Oid) -> Option<Self> {
        let range_type = RangeType::of(type_id)?;
        let step = match range_type.element {
            oids::INT2OID | oids::INT4OID | oids::INT8OID => 1.0,
            oids::TIMEOID | oids::TIMESTAMPOID | oids::TIMESTAMPTZOID => 1.0,
            oids::DATEOID => MICROSECONDS_PER_DAY,
            oids::FLOAT4OID | oids::FLOAT8OID | oids::NUMERICOID => 0.0,
            _ => return None,
        };
        Some(Self { range_type, step })
    }

    fn place(self, element: &[u8]) -> f64 {
        match scalar(self.range_type.element, element) {
            Some(place) if !place.is_nan() => place.clamp(-FARTHEST, FARTHEST),
            _ => 2.0 * FARTHEST,
        }
    }

    /// `bytes` must come from a value of the element's type.
    pub fn of_element(self, bytes: &[u8]) -> Span {
        let place = self.place(bytes);
        Span {
            first: place,
            last: place,
        }
    }

    /// `bytes` must come from a value of the range's type.
    pub fn of_range(self, bytes: &[u8]) -> Span {
        let span = self.range_type.with_bounds(bytes, |bounds| {
            let first = self.nearest_inside(bounds.lower, 1.0);
            // Bounds can be closer together than two floats are.
            let last = self.nearest_inside(bounds.upper, -1.0).max(first);
            Span { first, last }
        });
        span.unwrap_or(Span::EMPTY)
    }

    /// `inwards` is 1 for a lower bound, and -1 for an upper one, which is mirrored meanwhile.
    fn nearest_inside(self, bound: Option<Bound>, inwards: f64) -> f64 {
        let Some(bound) = bound else {
            return -inwards * UNBOUNDED;
        };
        let mut place = inwards * self.place(bound.value);
        if !bound.is_inclusive {
            place = (place + self.step).max(place.next_up());
        }
        // Adding zero makes the two zeros one.
        inwards * place + 0.0
    }
}
