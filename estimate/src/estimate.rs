//! A number, and how it is known.

use code_model::Precision;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// That of the least precise part that went into it.
    pub precision: Precision,
}

impl Estimate {
    /// PostgreSQL's own figure.
    pub fn guessed(value: f64) -> Self {
        Self {
            value,
            precision: Precision::Guessed,
        }
    }

    /// As the planner holds rows: a whole number, and at least one. Mirrors `clamp_row_est`.
    pub fn whole(self) -> f64 {
        const MAXIMUM_ROWCOUNT: f64 = 1e100;
        if self.value.is_nan() {
            return MAXIMUM_ROWCOUNT;
        }
        self.value.clamp(1.0, MAXIMUM_ROWCOUNT).round_ties_even()
    }
}
