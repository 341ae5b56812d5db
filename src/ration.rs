//! Bounds how often something is done, and yet allows a burst after a quiet time.

use serde::{Deserialize, Serialize};

use crate::pg::transaction;

/// One turn is earned in each `interval` of microseconds, and so many can be `saved`.
#[derive(Clone, Copy)]
pub struct Rate {
    pub interval: i64,
    pub saved: i64,
}

/// The time before which all turns that were earned are spent. It starts with all saved.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ration(i64);

impl Ration {
    /// What is left after one more turn. `None` if there is none to take.
    pub fn after_turn(self, rate: Rate) -> Option<Self> {
        let now = transaction::now();
        let spent_until = self.0.clamp(now - rate.saved * rate.interval, now) + rate.interval;
        (spent_until <= now).then_some(Self(spent_until))
    }
}
