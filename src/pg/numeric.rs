//! Reads a `numeric` in place, in the format that `pg_upgrade` keeps stable. A call of PostgreSQL's
//! functions costs more than the work, and training compares millions of these.

use std::cmp::Ordering;

const FORM: u16 = 0xc000;
const NEGATIVE: u16 = 0x4000;
const SHORT: u16 = 0x8000;
const SHORT_NEGATIVE: u16 = 0x2000;
const INFINITY: u16 = 0xd000;
const NEGATIVE_INFINITY: u16 = 0xf000;
const BASE: f64 = 10_000.0;

#[derive(Clone, Copy)]
pub struct Numeric<'a> {
    /// -2 for -Infinity, -1, 0 and 1 for numbers, 2 for Infinity and 3 for NaN, which is their order.
    sign: i8,
    /// The power of 10,000 of the first digit.
    weight: i16,
    digits: &'a [[u8; 2]],
}

impl<'a> Numeric<'a> {
    /// `bytes` are without the varlena header.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let words = bytes.as_chunks().0;
        let word = |index: usize| words.get(index).map_or(0, |word| u16::from_le_bytes(*word));
        let (is_negative, weight, first_digit) = match word(0) {
            NEGATIVE_INFINITY => {
                return Self {
                    sign: -2,
                    weight: 0,
                    digits: &[],
                };
            }
            INFINITY => {
                return Self {
                    sign: 2,
                    weight: 0,
                    digits: &[],
                };
            }
            header if header & FORM == FORM => {
                return Self {
                    sign: 3,
                    weight: 0,
                    digits: &[],
                };
            }
            // Its lowest seven bits are the weight, with a sign.
            header if header & FORM == SHORT => {
                (header & SHORT_NEGATIVE != 0, (header << 9) as i16 >> 9, 1)
            }
            header => (header & FORM == NEGATIVE, word(1) as i16, 2),
        };
        match words.get(first_digit..) {
            None | Some([]) => Self {
                sign: 0,
                weight: 0,
                digits: &[],
            },
            Some(digits) => Self {
                sign: if is_negative { -1 } else { 1 },
                weight,
                digits,
            },
        }
    }

    fn digits(self) -> impl Iterator<Item = u16> {
        self.digits.iter().map(|digit| u16::from_le_bytes(*digit))
    }

    #[inline]
    pub fn compare(self, other: Self) -> Ordering {
        self.sign.cmp(&other.sign).then_with(|| {
            let size =
                (self.weight.cmp(&other.weight)).then_with(|| self.digits().cmp(other.digits()));
            if self.sign < 0 { size.reverse() } else { size }
        })
    }

    /// It never falls as the number rises.
    #[inline]
    pub fn sort_key(self) -> i64 {
        let leading = (self.digits().chain([0; 4]).take(4))
            .fold(0, |key, digit| key << 14 | i64::from(digit & 0x3fff));
        let size = match self.weight {
            ..-30 => 1,
            31.. => 63 << 56,
            weight => i64::from(weight + 31) << 56 | leading,
        };
        match self.sign {
            -2 => i64::MIN,
            2.. => i64::MAX,
            sign => i64::from(sign) * size,
        }
    }

    pub fn to_float(self) -> f64 {
        let used = self.digits.len().min(6);
        let whole = (self.digits().take(used))
            .fold(0, |sum, digit| sum * BASE as u128 + u128::from(digit))
            as f64;
        // Dividing by an exact power of ten rounds as reading the decimal would.
        let size = match i32::from(self.weight) + 1 - used as i32 {
            exponent @ 0.. => whole * BASE.powi(exponent),
            exponent => whole / BASE.powi(-exponent),
        };
        match self.sign {
            3 => f64::NAN,
            -2 | 2 => f64::from(self.sign) * f64::INFINITY,
            sign => f64::from(sign) * size,
        }
    }
}
