//! A number of rows, or of units of work, that is known only within bounds.

use std::iter::Sum;
use std::ops::{Add, Mul};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Amount {
    /// If every guess errs in its favour.
    pub least: f64,
    pub expected: f64,
    /// If every guess errs against it. May be infinite.
    pub most: f64,
}

impl Amount {
    pub fn exactly(value: f64) -> Self {
        Self {
            least: value,
            expected: value,
            most: value,
        }
    }

    /// It could as well be nothing, or `most`.
    pub fn guessed(expected: f64, most: f64) -> Self {
        Self {
            least: 0.0,
            expected,
            most,
        }
    }

    /// For work that cannot be paused: whoever starts it must be ready to pay what is expected.
    pub fn indivisible(self) -> Self {
        Self {
            least: self.expected,
            ..self
        }
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            least: self.least + other.least,
            expected: self.expected + other.expected,
            most: self.most + other.most,
        }
    }
}

impl Mul for Amount {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        // Zero times infinity would be no number.
        let is_nothing = self.most == 0.0 || other.most == 0.0;
        Self {
            least: self.least * other.least,
            expected: self.expected * other.expected,
            most: if is_nothing {
                0.0
            } else {
                self.most * other.most
            },
        }
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), Add::add)
    }
}
