//! How far a scan reads before it has found the rows that a `LIMIT` wants. That stretch is its
//! *walk*.
//!
//! The spread of the matches over the sort column shows where the last wanted one lies. The spread
//! of all the rows that the scan reads shows how many come before that place.

use code_model::{Precision, Region, ValueSet, Weights};
use smallvec::SmallVec;

use crate::changed_rows;
use crate::filter::Filter;
use crate::order::OrderKey;
use crate::reason::Reason;
use crate::scan::Scan;
use crate::tuning::{
    FIRST_PART, LONG_RUN, QUEUE_CROWDING, RARE, RISK_OF_AVERAGE, RISK_OF_BLIND, RISK_OF_GUESS,
    RISK_OF_GUESSED_JOIN, RISK_OF_JOIN, RISK_OF_LATE_VALUE, RISK_OF_MOVED, RISK_OF_NEW,
    RISK_OF_RARE_GUESS,
};

pub struct WalkQuestion<'a> {
    /// The scanned table's place in the range table.
    pub table: usize,
    pub order: &'a [OrderKey],
    /// The rows that the `LIMIT` wants.
    pub wanted: f64,
    /// Whether an index applies the filter's clause at a position, so that rows which fail it are
    /// not read.
    pub is_applied_by_index: &'a dyn Fn(usize) -> bool,
    /// Describes the clause at a position, which is one that is left to PostgreSQL.
    pub guess: &'a dyn Fn(usize) -> Guess,
}

pub struct Guess {
    pub selectivity: f64,
    /// For `column = unknown value`, the model's column.
    pub equated_column: Option<usize>,
}

#[derive(Debug, Clone, Copy)]
pub struct Walk {
    /// Of the rows that the whole scan would read.
    pub share: f64,
    /// What bad luck adds to that, on average.
    pub risk: f64,
    /// How well the model knows where the matches lie.
    pub precision: Precision,
}

impl Walk {
    /// Whether the model has placed the matches, and not just taken them to be spread evenly.
    pub fn is_located(self) -> bool {
        self.precision <= Precision::Fitted
    }

    /// This walk, if a join whose size has that precision drops most of what it finds.
    pub fn thinned_by_join(self, join: Precision) -> Self {
        let chance = if join == Precision::Guessed {
            RISK_OF_GUESSED_JOIN
        } else {
            RISK_OF_JOIN
        };
        Self {
            risk: self.risk.max(chance * (1.0 - self.share)),
            ..self
        }
    }
}

/// Finds the place in a scan's order by which some share of its matches has been met.
struct Locator<'a> {
    scan: &'a Scan,
    weights: &'a [Weights<'a>],
    matches: f64,
    precision: Precision,
}

#[derive(Clone, Copy)]
enum Goal {
    Rows(f64),
    ShareOfMatches(f64),
}

impl Locator<'_> {
    /// The share of the rows in `read` that come before the goal, among those in `matching`, is
    /// met.
    fn locate(&mut self, keys: &[OrderKey], matching: &Region, read: &Region, goal: Goal) -> f64 {
        /// Keeps rounding from pushing the last wanted row into the next bin.
        const ROUNDING: f64 = 1e-6;
        let Some((key, later_keys)) = keys.split_first() else {
            return match goal {
                Goal::Rows(wanted) => (wanted / self.matches).min(1.0),
                Goal::ShareOfMatches(share) => share,
            };
        };
        let found = self.scan.spread(matching, self.weights, key.column);
        self.precision = self.precision.max(found.precision);
        let share = match goal {
            Goal::Rows(wanted) if found.precision == Precision::Counted => {
                (wanted - ROUNDING) / self.matches
            }
            // A decomposition smears a few rows over bins that have none, so more are asked for.
            Goal::Rows(wanted) => (wanted + 1.0 + wanted.sqrt()) / self.matches,
            Goal::ShareOfMatches(share) => share,
        };
        let mut needed = share * found.total();
        if share >= 1.0 || needed == 0.0 {
            return 1.0;
        }
        let (all, dictionary) = (
            self.scan.spread(read, &[], key.column),
            self.scan.dictionary(key.column),
        );
        let mut passed = 0.0;
        for bin in key.bins(found.shares.len()) {
            let (found_here, all_here) = (found.shares[bin], all.shares[bin]);
            if found_here < needed {
                needed -= found_here;
                passed += all_here;
                continue;
            }
            let mut within = needed / found_here;
            // Among many rows that tie on this key, the next key decides.
            if !later_keys.is_empty()
                && all_here * self.scan.rows() > LONG_RUN
                && dictionary.distinct_in_bin(bin) <= 1.0
            {
                let ties = Region::column(key.column, dictionary.values_in_bin(bin).into());
                let (mut matching, mut read) = (matching.clone(), read.clone());
                if matching.and(&ties) && read.and(&ties) {
                    within =
                        self.locate(later_keys, &matching, &read, Goal::ShareOfMatches(within));
                }
            }
            return ((passed + within * all_here) / all.total().max(f64::MIN_POSITIVE)).min(1.0);
        }
        1.0
    }
}

impl Filter {
    /// The walk to the wanted rows among `matches`. `weights` are those of a join that drops rows.
    /// `None` if every row that is read matches, which is what PostgreSQL assumes.
    pub(crate) fn walk(
        &self,
        question: &WalkQuestion,
        weights: Option<&[Weights]>,
        matches: f64,
    ) -> Option<Walk> {
        let (scan, wanted) = (&*self.scan, question.wanted);
        let (mut read, mut tested) = (Region::everything(), SmallVec::<[_; 4]>::new());
        for (position, condition) in self.clauses.modelled() {
            if !(question.is_applied_by_index)(position) {
                tested.push(condition);
            } else if !read.and(&condition.region) {
                return None;
            }
        }
        let guesses: SmallVec<[_; 4]> = self
            .clauses
            .guesses()
            .filter(|&(position, _)| !(question.is_applied_by_index)(position))
            .collect();
        if tested.is_empty() && guesses.is_empty() && weights.is_none() {
            return None;
        }

        // Growth makes an ascending column drift, but leaves the trained rows in their order.
        let is_in_order = |key: &&OrderKey| !scan.has_drifted(key.column) || scan.drift.grown > 0.0;
        let keys = &question.order[..question.order.iter().take_while(is_in_order).count()];
        let mut locator = Locator {
            scan,
            weights: weights.unwrap_or_default(),
            matches,
            precision: if keys.is_empty() {
                Precision::Independent
            } else {
                Precision::Counted
            },
        };
        let even = (wanted / matches).min(1.0);
        let mut share = even;
        if !tested.is_empty() || !locator.weights.is_empty() {
            share = locator.locate(keys, &self.region, &read, Goal::Rows(wanted));
        }
        let precision = if guesses.is_empty() {
            locator.precision
        } else {
            Precision::Guessed
        };

        let mut chance = 0.0_f64;
        for &(position, reason) in &guesses {
            chance =
                chance.max(self.risk_of_guess(&(question.guess)(position), reason, keys, even));
        }
        if tested
            .iter()
            .any(|condition| condition.precision.max(locator.precision) > Precision::Fitted)
        {
            chance = chance.max(RISK_OF_BLIND);
        }
        let mut risk = chance * (1.0 - share);
        if scan.drift.changed > 0.0 && !tested.is_empty() {
            let columns = tested
                .iter()
                .flat_map(|condition| condition.columns.iter().copied());
            let gone = changed_rows::matches_gone(scan, columns, share < even / QUEUE_CROWDING);
            if gone > wanted {
                let further = locator.locate(keys, &self.region, &read, Goal::Rows(wanted + gone));
                risk += RISK_OF_MOVED * (further - share).max(0.0);
            }
            if keys.first().is_none_or(|key| key.is_descending) {
                risk += RISK_OF_NEW * scan.drift.grown;
            }
        }
        Some(Walk {
            share,
            risk: risk.min(1.0 - share),
            precision,
        })
    }

    /// The chance that a clause which is left to PostgreSQL makes the walk read everything.
    fn risk_of_guess(&self, guess: &Guess, reason: Reason, keys: &[OrderKey], even: f64) -> f64 {
        if matches!(reason, Reason::Drifted | Reason::Unseen) || guess.selectivity < RARE {
            return RISK_OF_RARE_GUESS;
        }
        let least = if matches!(reason, Reason::Unsupported | Reason::NotCalled) {
            RISK_OF_GUESS
        } else {
            RISK_OF_AVERAGE
        };
        match (guess.equated_column, keys.first()) {
            (Some(column), Some(key)) if even < FIRST_PART && self.scan.is_usable(column) => {
                least.max(RISK_OF_LATE_VALUE * self.share_of_late_values(column, *key))
            }
            _ => least,
        }
    }

    /// The share of a column's values that have no row in the first part of the walk.
    fn share_of_late_values(&self, column: usize, key: OrderKey) -> f64 {
        let dictionary = self.scan.dictionary(key.column);
        let mut rows_left = FIRST_PART * dictionary.rows() as f64;
        let early_bins = key.bins(dictionary.bins()).take_while(|&bin| {
            let is_early = rows_left > 0.0;
            rows_left -= dictionary.rows_in_bin(bin) as f64;
            is_early
        });
        let early_values = ValueSet::of_ranges(early_bins.map(|bin| dictionary.values_in_bin(bin)));
        let mut early = Region::column(key.column, early_values);
        if !early.and(&self.region) {
            return 0.0;
        }
        let shares = self.scan.spread(&early, &[], column).shares;
        let absent = shares[1..]
            .iter()
            .filter(|&&share| share * self.scan.rows() < 1.0);
        absent.count() as f64 / shares.len() as f64
    }
}
