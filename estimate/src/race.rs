//! The turns of two plans that race for the same rows.
//!
//! *Work* is rows handled plus buffers touched. The plan that starts has a budget. After that the
//! plans take turns, and each turn lasts until its plan is a little ahead of the other. So the loser
//! does about as much work as the winner, whatever was expected of either.
//!
//! ```text
//! first   |====== budget ======|                        |==|    |==| done
//! second                        |======================|    |==|
//! ```
//!
//! A plan that cannot go on where it stopped must start again. The other then gets twice as far,
//! so each attempt is over twice the last, and the race takes about five times the winner's work at
//! worst.

use crate::tuning::{LEAD, SHORTEST_TURN};

/// One of a hedge's two plans.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    First,
    Second,
}

impl Lane {
    pub const BOTH: [Self; 2] = [Self::First, Self::Second];

    pub fn other(self) -> Self {
        match self {
            Self::First => Self::Second,
            Self::Second => Self::First,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budgets {
    /// The first plan's first turn.
    pub opening: u64,
    /// Each plan's later turns last until it has done at least this much.
    pub of_plans: [u64; 2],
}

#[derive(Debug, Clone, Copy, Default)]
struct Effort {
    spent: u64,
    /// The part since it last started again.
    progress: u64,
    /// How far it had come before that.
    lost: u64,
}

/// One run of a hedge. A correlated subquery has one for each outer row, and none learns from
/// another: the same values must get the same winner, or ties would be broken in two ways.
#[derive(Debug)]
pub struct Race {
    budgets: Budgets,
    efforts: [Effort; 2],
}

impl Race {
    /// The first plan starts.
    pub fn new(budgets: Budgets) -> Self {
        Self {
            budgets,
            efforts: Default::default(),
        }
    }

    /// The work that a plan may do in its next turn.
    pub fn turn(&self, lane: Lane) -> u64 {
        let (own, other) = (
            self.efforts[lane as usize],
            self.efforts[lane.other() as usize],
        );
        let budget = self.budgets.of_plans[lane as usize].saturating_sub(own.spent);
        if own.spent == 0 && other.spent == 0 {
            return self.budgets.opening.max(1);
        }
        let goal = (other.progress + other.progress / LEAD).max(2 * other.lost);
        budget.max(goal.saturating_sub(own.progress) + SHORTEST_TURN)
    }

    pub fn spend(&mut self, lane: Lane, work: u64) {
        let effort = &mut self.efforts[lane as usize];
        effort.spent += work;
        effort.progress += work;
    }

    /// The plan has been stopped where it cannot go on.
    pub fn lose_progress(&mut self, lane: Lane) {
        let effort = &mut self.efforts[lane as usize];
        effort.lost = std::mem::take(&mut effort.progress);
    }
}
