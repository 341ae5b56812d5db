//! How far a scan walks before it has found the rows that a LIMIT wants.

use code_model::{Region, Support, ValueSet, Weights};

use super::estimator::ScanEstimator;
use super::order::{Order, OrderKey};
use super::scan::ScanEstimate;
use crate::clauses::{ModelledClause, Reason};
use crate::pg::planner::{Clause, IndexPath};

/// The chance that a walk is far longer than expected, if it filters by a clause whose
/// selectivity is a guess: one that is thought rare, and so often matches nothing, or another.
const RISK_OF_RARE_GUESS: f64 = 0.3;
const RISK_OF_GUESS: f64 = 0.1;
/// The same for a value that is not known yet, whose selectivity is an average.
const RISK_OF_AVERAGE: f64 = 0.02;
const RARE: f64 = 0.02;
/// The same if the model cannot place the matches.
const RISK_OF_BLIND: f64 = 0.01;
/// The same for a join's matches, if the models know its tables and their filters, and if not.
const RISK_OF_JOIN: f64 = 0.005;
const RISK_OF_GUESSED_JOIN: f64 = 0.02;
/// The chance that the rows which were updated or deleted are the first matches, as in a queue.
const RISK_OF_MOVED: f64 = 0.5;
/// The chance that none of the new rows match.
const RISK_OF_NEW: f64 = 0.1;
/// A run of equal keys is looked into only if it has this many rows.
const LONG_RUN: f64 = 300.0;
/// The values of a parameter are looked for in this share of the walk.
const FIRST_PART: f64 = 1.0 / 16.0;

#[derive(Debug, Clone, Copy)]
pub struct Walk {
    /// Of the rows that a whole scan would read.
    pub share: f64,
    /// What bad luck adds to that, on average.
    pub risk: f64,
    /// The model knows where the matches lie.
    pub is_located: bool,
}

impl Walk {
    /// This walk, if a join drops most of what it finds. `is_known` is whether the models know
    /// the filters of all the join's tables.
    pub fn thinned_by_join(self, is_known: bool) -> Self {
        let chance = if is_known {
            RISK_OF_JOIN
        } else {
            RISK_OF_GUESSED_JOIN
        };
        Self {
            risk: self.risk.max(chance * (1.0 - self.share)),
            ..self
        }
    }
}

struct Search<'a> {
    estimator: &'a ScanEstimator,
    weights: &'a [Weights<'a>],
    table_rows: f64,
    /// The matches that are wanted, of how many.
    wanted: f64,
    matches: f64,
    support: Support,
}

impl Search<'_> {
    /// The share of `read` that comes before `goal` of `matching` is passed. For `None`, the goal
    /// is the wanted matches.
    fn locate(
        &mut self,
        keys: &[OrderKey],
        matching: &Region,
        read: &Region,
        goal: Option<f64>,
    ) -> f64 {
        let Some((key, later_keys)) = keys.split_first() else {
            return goal.unwrap_or(self.wanted / self.matches);
        };
        let (found, support) = self.estimator.spread(matching, self.weights, key.column);
        self.support = self.support.max(support);
        // A decomposition smears a few rows over bins that have none, so more are asked for.
        let doubt = if support == Support::Counted {
            -1e-6
        } else {
            1.0 + self.wanted.sqrt()
        };
        let goal = goal.unwrap_or((self.wanted + doubt) / self.matches);
        let mut needed = goal * found.iter().sum::<f64>();
        if goal >= 1.0 || needed == 0.0 {
            return 1.0;
        }
        let (all, _) = self.estimator.spread(read, &[], key.column);
        let (dictionary, mut passed) = (&self.estimator.model().columns()[key.column], 0.0);
        for bin in key.bins(found.len()) {
            if found[bin] < needed {
                (needed, passed) = (needed - found[bin], passed + all[bin]);
                continue;
            }
            let mut within = needed / found[bin];
            if !later_keys.is_empty()
                && all[bin] * self.table_rows > LONG_RUN
                && dictionary.distinct_in_bin(bin) <= 1.0
            {
                let (run, mut matching, mut read) = (
                    Region::column(key.column, dictionary.values_in_bin(bin).into()),
                    matching.clone(),
                    read.clone(),
                );
                if matching.and(&run) && read.and(&run) {
                    within = self.locate(later_keys, &matching, &read, Some(within));
                }
            }
            return ((passed + within * all[bin]) / all.iter().sum::<f64>().max(f64::MIN_POSITIVE))
                .min(1.0);
        }
        1.0
    }
}

impl ScanEstimate {
    /// The walk along `order` to `wanted` of `matches` rows. `index` selects the rows that are
    /// read, and `weights` are those of a join above. `None` if every row that is read matches.
    pub fn walk(
        &self,
        order: &Order,
        index: Option<IndexPath>,
        weights: Option<&[Weights]>,
        (wanted, matches): (f64, f64),
    ) -> Option<Walk> {
        let is_applied = |clause: Clause| index.is_some_and(|index| index.applies(clause));
        let (applied, filters): (Vec<&ModelledClause>, Vec<_>) = self
            .split
            .modelled
            .iter()
            .partition(|own| is_applied(own.clause));
        let guesses: Vec<_> = self
            .guesses()
            .filter(|(clause, _)| !is_applied(*clause))
            .collect();
        if filters.is_empty() && guesses.is_empty() && weights.is_none() {
            return None;
        }
        let mut read = Region::everything();
        applied
            .iter()
            .all(|own| read.and(&own.translation.region))
            .then_some(())?;

        let keys = &order.keys[..order
            .keys
            .iter()
            .take_while(|key| !self.drift.has_drifted(key.column) || self.drift.grown > 0.0)
            .count()];
        let mut search = Search {
            estimator: &self.estimator,
            weights: weights.unwrap_or_default(),
            table_rows: self.drift.rows,
            wanted,
            matches,
            support: Support::Counted,
        };
        let even = (wanted / matches).min(1.0);
        let share = match filters.is_empty() && search.weights.is_empty() {
            true => even,
            false => search.locate(keys, &self.region, &read, None).min(1.0),
        };
        let is_located = !keys.is_empty() && search.support != Support::Partial;

        let mut risk = guesses
            .iter()
            .map(|&&(clause, reason)| self.risk_of_guess(clause, reason, keys, even))
            .fold(0.0, f64::max);
        if filters.iter().any(|own| own.translation.is_approximate)
            || (!is_located && !filters.is_empty())
        {
            risk = risk.max(RISK_OF_BLIND);
        }
        let mut risk = risk * (1.0 - share);
        if self.drift.changed > 0.0 && !filters.is_empty() {
            // Matches that crowd the start of the walk are the head of a queue, which is worked off.
            let mispredicted = self.drift.of(filters
                .iter()
                .flat_map(|own| own.translation.columns.iter().copied()));
            let gone = self.drift.rows
                * if share < even / 4.0 {
                    self.drift.removed
                } else {
                    self.drift.removed.min(mispredicted)
                };
            if gone > wanted {
                search.wanted += gone;
                risk += RISK_OF_MOVED
                    * (search.locate(keys, &self.region, &read, None).min(1.0) - share).max(0.0);
            }
            if keys.first().is_none_or(|key| key.is_descending) {
                risk += RISK_OF_NEW * self.drift.grown;
            }
        }
        Some(Walk {
            share,
            risk: risk.min(1.0 - share),
            is_located: is_located && guesses.is_empty(),
        })
    }

    fn risk_of_guess(&self, clause: Clause, reason: Reason, keys: &[OrderKey], even: f64) -> f64 {
        if matches!(reason, Reason::Drifted | Reason::Unseen)
            || self.rel.selectivity([clause]) < RARE
        {
            return RISK_OF_RARE_GUESS;
        }
        let column = clause
            .equality()
            .and_then(|(side, _)| Some(self.estimator.columns().leaf(side)?.0))
            .filter(|&column| self.is_usable(column));
        let late = column
            .zip(keys.first())
            .filter(|_| even < FIRST_PART)
            .map_or(0.0, |(column, key)| self.share_of_late_values(column, *key));
        (late / 2.0).max(if reason == Reason::Unsupported {
            RISK_OF_GUESS
        } else {
            RISK_OF_AVERAGE
        })
    }

    /// The share of a column's values that have no row in the first part of the walk.
    fn share_of_late_values(&self, column: usize, key: OrderKey) -> f64 {
        let dictionary = &self.estimator.model().columns()[key.column];
        let mut rows_left = FIRST_PART * dictionary.rows() as f64;
        let early = key.bins(dictionary.bins()).take_while(|&bin| {
            let is_early = rows_left > 0.0;
            rows_left -= dictionary.rows_in_bin(bin) as f64;
            is_early
        });
        let mut region = Region::column(
            key.column,
            ValueSet::of_ranges(early.map(|bin| dictionary.values_in_bin(bin))),
        );
        if !region.and(&self.region) {
            return 0.0;
        }
        let (shares, _) = self.estimator.spread(&region, &[], column);
        shares[1..]
            .iter()
            .filter(|&&share| share * self.drift.rows < 1.0)
            .count() as f64
            / shares.len() as f64
    }
}
