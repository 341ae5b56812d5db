//! How far a scan reads before it has found the rows that a `LIMIT` wants. That stretch is its
//! *walk*.
//!
//! The spread of the matches over the sort column shows where the last wanted one lies. The spread
//! of all the rows that the scan reads shows how many come before that place.

use code_model::Precision;

use crate::axis::Axis;
use crate::filter::Filter;
use crate::order::OrderKey;
use crate::regions::Regions;
use crate::scan::Scan;
use crate::segment::BinWeights;
use crate::tuning::LONG_RUN;

pub struct WalkQuestion<'a> {
    /// The scanned table's place in the range table.
    pub table: usize,
    pub order: &'a [OrderKey],
    /// The rows that the `LIMIT` wants.
    pub wanted: f64,
    /// Whether an index applies the filter's clause at a position, so that rows which fail it are
    /// not read.
    pub is_applied_by_index: &'a dyn Fn(usize) -> bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Walk {
    /// Of the rows that the whole scan would read.
    pub share: f64,
    /// The part of that which is beyond doubt, since the matches in it were counted.
    pub least_share: f64,
    /// Of the rows that the whole scan would give. A join above it probes only for those.
    pub yielded: f64,
    /// How well the model knows where the matches lie.
    pub precision: Precision,
    /// The table has not changed. A few new rows could end a walk at once, or lie in its way.
    pub is_current: bool,
}

impl Walk {
    pub fn is_sure(self) -> bool {
        self.is_located() && self.is_current
    }

    /// Whether the model has placed the matches, and not just taken them to be spread evenly.
    pub fn is_located(self) -> bool {
        self.precision <= Precision::Fitted
    }
}

/// Finds the place in a scan's order by which some share of its matches has been met.
struct Locator<'a> {
    scan: &'a Scan,
    weights: &'a [&'a BinWeights],
    matches: f64,
    precision: Precision,
    /// The share of the rows in the bins before the one where the last goal lay.
    before_bin: f64,
}

#[derive(Clone, Copy)]
enum Goal {
    Rows(f64),
    ShareOfMatches(f64),
}

impl Locator<'_> {
    /// The share of the rows in `read` that come before the goal, among those in `matching`, is
    /// met.
    fn locate(&mut self, keys: &[OrderKey], matching: &Regions, read: &Regions, goal: Goal) -> f64 {
        /// Keeps rounding from pushing the last wanted row into the next bin.
        const ROUNDING: f64 = 1e-6;
        let Some((key, later_keys)) = keys.split_first() else {
            return match goal {
                Goal::Rows(wanted) => (wanted / self.matches).min(1.0),
                Goal::ShareOfMatches(share) => share,
            };
        };
        let axis = Axis::new(self.scan, key.column);
        let found = axis.spread(matching, self.weights);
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
            self.before_bin = 1.0;
            return 1.0;
        }
        let all = axis.spread(read, &[]);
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
                && let Some(ties) = axis.ties(bin)
            {
                let (mut matching, mut read) = (matching.clone(), read.clone());
                if matching.and(&ties) && read.and(&ties) {
                    within =
                        self.locate(later_keys, &matching, &read, Goal::ShareOfMatches(within));
                }
            }
            let total = all.total().max(f64::MIN_POSITIVE);
            self.before_bin = passed / total;
            return ((passed + within * all_here) / total).min(1.0);
        }
        1.0
    }
}

impl Filter {
    /// The walk to the wanted rows among `matches`. `weights` are those of a join that drops rows.
    /// `None` if the model knows of nothing that drops a row which is read.
    pub(crate) fn walk(
        &self,
        question: &WalkQuestion,
        weights: &[&BinWeights],
        matches: f64,
    ) -> Option<Walk> {
        let (scan, wanted) = (&*self.scan, question.wanted);
        let (mut read, mut is_tested) = (Regions::everything(), false);
        let mut precision = Precision::Counted;
        for (position, condition) in self.clauses.modelled() {
            if !(question.is_applied_by_index)(position) {
                is_tested = true;
                precision = precision.max(condition.precision);
            } else if !read.and(&condition.region) {
                return None;
            }
        }
        if !is_tested && weights.is_empty() {
            return None;
        }
        let mut guesses = self.clauses.guesses();
        if guesses.any(|(position, _)| !(question.is_applied_by_index)(position)) {
            precision = Precision::Guessed;
        }

        // Growth makes an ascending column drift, but leaves the trained rows in their order.
        let is_in_order = |key: &&OrderKey| !scan.has_drifted(key.column) || scan.drift.grown > 0.0;
        let keys = &question.order[..question.order.iter().take_while(is_in_order).count()];
        if keys.is_empty() {
            precision = precision.max(Precision::Independent);
        }
        let mut locator = Locator {
            scan,
            weights,
            matches,
            precision,
            before_bin: 0.0,
        };
        let share = locator.locate(keys, &self.region, &read, Goal::Rows(wanted));
        let is_current = scan.drift.changed == 0.0;
        let least_share = if !is_current || scan.sampled_share() > 0.0 {
            0.0
        } else if self.selectivity == 0.0 {
            // A model of all rows gives zero only if none matches.
            1.0
        } else if locator.precision == Precision::Counted
            && weights.is_empty()
            && let [only] = scan.segments()
            && only.part_of(&self.region).is_of_whole_bins(only.model())
        {
            locator.before_bin
        } else {
            0.0
        };
        let yielded = if weights.is_empty() {
            (wanted / matches).min(1.0)
        } else if is_tested {
            locator.locate(keys, &self.region, &self.region, Goal::Rows(wanted))
        } else {
            share
        };
        Some(Walk {
            share,
            least_share,
            yielded,
            precision: locator.precision,
            is_current,
        })
    }
}
