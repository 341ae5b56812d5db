//! How background work stays out of the users' way.

use std::cell::Cell;
use std::time::Duration;

use crate::error::IN_USE;
use crate::pg::{interrupts, session};
use crate::{error, pg};

pub const GAVE_WAY: &str = "it is in another command's way";
/// A waiting command is noticed this soon, even during a long pause.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

pub struct Courtesy {
    /// The cost of the pages that have been slept for.
    paid: Cell<f64>,
}

impl Courtesy {
    pub fn start() -> Self {
        Self {
            paid: Cell::new(pg::worker::vacuum_cost()),
        }
    }

    /// Sleeps for the pages read as autovacuum would, and raises an error if someone waits for us.
    pub fn pause(&self) {
        let cost = pg::worker::vacuum_cost();
        let mut debt = session::autovacuum_delay().mul_f64(cost - self.paid.replace(cost));
        loop {
            if pg::worker::is_blocking_others() || pg::worker::is_database_wanted() {
                error::raise(IN_USE, GAVE_WAY, "It will be tried again.");
            }
            if debt.is_zero() {
                return;
            }
            interrupts::sleep(debt.min(LONGEST_SLEEP));
            debt = debt.saturating_sub(LONGEST_SLEEP);
        }
    }
}
