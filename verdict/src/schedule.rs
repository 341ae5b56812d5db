//! Keeps what is spent on a statement's other plan within a share of the statement's own time.
//!
//! Each statement saves for itself, so a busy one cannot use up the trials of a rare one.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Savings {
    balance_ms: f64,
    /// The dearest look so far. That much is saved before the next, so there is no debt.
    price_ms: f64,
}

impl Savings {
    pub fn earn(&mut self, ms: f64, share: f64) {
        // Without a cap, a long quiet time would pay for a burst of trials.
        self.balance_ms = (self.balance_ms + share * ms).min(2.0 * self.price_ms.max(ms));
    }

    pub fn can_pay(&self) -> bool {
        self.balance_ms >= self.price_ms
    }

    pub fn pay(&mut self, ms: f64) {
        self.balance_ms -= ms;
    }

    /// An old price fades, or one slow run would make trials rare for ever.
    pub fn note_price(&mut self, ms: f64) {
        self.price_ms = ms.max(f64::midpoint(self.price_ms, ms));
    }
}
