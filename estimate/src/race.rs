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

use crate::tuning::{FAIR_RUN_EVERY, LEAD, SHORTEST_TURN};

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

/// The work that a plan may do in its first turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Budgets {
    /// For the first plan, in the hedge's first run.
    pub opening: u64,
    /// For each plan, in every run.
    pub of_plans: [u64; 2],
}

/// A lane's work in the present run.
#[derive(Debug, Clone, Copy, Default)]
struct Effort {
    spent: u64,
    /// The part since it last started again.
    progress: u64,
    /// How far it had come before that.
    lost: u64,
}

/// All the runs of one hedge. A correlated subquery has one for each outer row.
#[derive(Debug)]
pub struct Race {
    efforts: [Effort; 2],
    runs: u64,
    of_plans: [u64; 2],
    starter: Lane,
    starters_budget: u64,
}

impl Race {
    pub fn new(budgets: Budgets) -> Self {
        Self {
            efforts: Default::default(),
            runs: 0,
            of_plans: budgets.of_plans,
            starter: Lane::First,
            starters_budget: budgets.opening,
        }
    }

    /// Begins a run, and returns the plan that starts.
    pub fn begin(&mut self) -> Lane {
        self.efforts = Default::default();
        // A plan that keeps winning within its budget would never be challenged otherwise.
        if self.runs % FAIR_RUN_EVERY == 1 {
            self.starters_budget = SHORTEST_TURN;
        }
        if self.runs > 0 {
            self.starters_budget = self
                .starters_budget
                .max(self.of_plans[self.starter as usize]);
        }
        self.runs += 1;
        self.starter
    }

    /// The work that a plan may do in its next turn.
    pub fn turn(&self, lane: Lane) -> u64 {
        let (own, other) = (
            self.efforts[lane as usize],
            self.efforts[lane.other() as usize],
        );
        let budget = self.of_plans[lane as usize].saturating_sub(own.spent);
        if own.spent == 0 && other.spent == 0 {
            return self.starters_budget.max(1);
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

    /// The winner starts the next run, and may take twice as long before it is challenged.
    pub fn finish(&mut self, winner: Lane) {
        self.starter = winner;
        self.starters_budget = 2 * self.efforts[winner as usize].progress;
    }
}
