//! How much of its output a path is asked for, by the steps above it in a plan that stops early.

use code_estimate::{Amount, Walk};

use crate::pg::planner::Path;

#[derive(Clone, Copy)]
pub struct Demand {
    /// As expected.
    pub share: f64,
    /// The rows that would do if nothing above dropped any. Infinite if all are read in any case.
    pub rows: f64,
    /// Nothing above drops any.
    pub is_enough: bool,
    pub pace: Pace,
}

/// How far the scan at the bottom reads.
#[derive(Clone, Copy)]
pub enum Pace {
    AskTheModel,
    /// A join above has asked.
    Found(Walk),
    /// In step with the demand, as core supposes.
    Even,
}

impl Demand {
    pub const ALL: Self = Self {
        share: 1.0,
        rows: f64::INFINITY,
        is_enough: false,
        pace: Pace::Even,
    };

    pub fn of_rows(rows: f64, path: Path, pace: Pace) -> Self {
        Self {
            share: (rows / path.all_rows().max(1.0)).min(1.0),
            rows,
            is_enough: true,
            pace,
        }
    }

    pub fn stops_early(self) -> bool {
        self.rows.is_finite()
    }

    /// For a step that may drop any number of rows.
    pub fn sifted(self) -> Self {
        Self {
            is_enough: false,
            ..self
        }
    }

    /// The part of `whole` that it takes, if `share` is expected.
    pub fn part_of(self, whole: Amount, share: f64) -> Amount {
        let expected = whole.expected * share;
        let mut least = whole.least.min(self.rows).min(expected);
        if let Pace::Found(walk) = self.pace {
            least = least.max(whole.least * walk.least_share);
        }
        let most = if self.is_enough {
            whole.most.min(self.rows)
        } else {
            whole.most
        };
        Amount {
            least,
            expected,
            most,
        }
    }

    /// Of `path`, as expected. It may be more than the path has.
    pub fn wanted(self, path: Path) -> f64 {
        if self.is_enough || self.share == 1.0 {
            self.rows.max(self.share * path.all_rows())
        } else {
            self.share * path.all_rows()
        }
    }
}
