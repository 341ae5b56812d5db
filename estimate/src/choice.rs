//! Chooses among the plans for a query level that stops early: one of them, or a hedge of two.
//!
//! A hedge does about twice the work of the better plan at worst. So it is left out where one plan
//! alone is sure to keep that promise. Otherwise it pairs the cheapest *walk*, which can stop
//! early, with the *rival* that is best if that walk turns out long.

use crate::amount::Amount;
use crate::index_set::IndexSet;
use crate::race::Budgets;
use crate::tuning::{LEAD, NEGLIGIBLE_WORK};

/// What a hedge may cost, over the better of its plans.
const PRICE_OF_HEDGE: f64 = 2.0;

pub struct Candidate {
    /// In PostgreSQL's units: until it has given the wanted rows, and until it has given all.
    pub cost: f64,
    pub whole_cost: f64,
    /// Rows handled plus buffers touched, for the same two.
    pub work: Amount,
    pub whole_work: Amount,
    /// It can give the wanted rows before it has read all, and can be paused on the way.
    pub is_walk: bool,
    /// A model has placed its matches, so its expected work is more than an average.
    pub is_located: bool,
    /// It has a step of unknown size that cannot be paused, as the bitmap of a GIN index.
    pub has_unbounded_step: bool,
    pub driver: Option<Driver>,
}

/// The scan that a plan reads first, and once.
pub struct Driver {
    /// Any number that tells the query's tables apart.
    pub table: u32,
    /// The positions of the clauses that an index applies. `None` for a sequential scan.
    pub index_clauses: Option<IndexSet>,
    /// The plan reads no other table.
    pub is_alone: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Choice {
    /// A position among the candidates.
    One(usize),
    Hedge {
        first: usize,
        second: usize,
        budgets: Budgets,
    },
}

/// How often a query level runs in one statement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Runs {
    Once,
    /// Then even a little wasted work adds up.
    ForEachOuterRow,
}

impl Runs {
    fn negligible_work(self) -> f64 {
        match self {
            Self::Once => NEGLIGIBLE_WORK,
            Self::ForEachOuterRow => 0.0,
        }
    }
}

impl Candidate {
    /// Whether it is sure to need no more than a hedge may, beside a plan that needs `work`.
    pub fn is_safe_against(&self, work: f64, runs: Runs) -> bool {
        self.work.most <= PRICE_OF_HEDGE * work + runs.negligible_work()
    }

    /// Whether a model expects too few matches for it to stop early, wherever they lie.
    fn is_found_to_read_all(&self) -> bool {
        self.is_located && self.work.expected >= self.whole_work.expected
    }

    /// Whether it reads at least the rows that `walk` does, and so is long whenever that is.
    fn follows(&self, walk: &Self) -> bool {
        let Some((own, other)) = self.driver.as_ref().zip(walk.driver.as_ref()) else {
            return false;
        };
        own.table == other.table
            && match (&own.index_clauses, &other.index_clauses) {
                (Some(own), Some(other)) => own.is_subset_of(other),
                (None, None) => true,
                _ => false,
            }
    }
}

fn least_by(
    positions: impl Iterator<Item = usize>,
    measure: impl Fn(usize) -> f64,
) -> Option<usize> {
    positions.min_by(|&a, &b| measure(a).total_cmp(&measure(b)))
}

/// The choice where there can be no hedge. There must be a candidate.
pub fn cheapest(candidates: &[Candidate]) -> usize {
    least_by(0..candidates.len(), |at| candidates[at].cost).expect("there is a candidate")
}

/// A walk is long if few rows match. So its rival is among the plans that are short in that case.
fn rival_of(walk: usize, candidates: &[Candidate]) -> Option<usize> {
    let follows = |at: usize| candidates[at].follows(&candidates[walk]);
    // Such a plan can only join the same rows in a better way.
    let may_gain_by_joins = |at: usize| {
        (candidates[at].driver.as_ref()).is_some_and(|driver| !driver.is_alone)
            && candidates[at].whole_cost < candidates[walk].whole_cost
    };
    // The cheapest plan of all is in the hedge, or else one that is expected to do no more.
    let cheapest = cheapest(candidates);
    let is_promising = |at: usize| {
        cheapest == walk || candidates[at].work.expected <= candidates[cheapest].work.expected
    };
    let others = (0..candidates.len())
        .filter(|&at| at != walk && is_promising(at) && (!follows(at) || may_gain_by_joins(at)));
    let if_few_match = |at: usize| candidates[at].whole_work.least;
    let shortest = if_few_match(least_by(others.clone(), if_few_match)?);
    least_by(
        others.filter(|&at| if_few_match(at) <= PRICE_OF_HEDGE * shortest),
        |at| {
            if follows(at) {
                candidates[at].whole_cost
            } else {
                candidates[at].cost
            }
        },
    )
}

/// The positions of the two plans that a hedge would run.
pub struct Pair {
    pub walk: usize,
    pub rival: usize,
}

/// The cheapest that could be short, unless a model knows of one that needs far less work. Core
/// charges little for a bitmap's entries, though all are read before the first row.
fn best_walk(candidates: &[Candidate]) -> Option<usize> {
    let walks = (0..candidates.len()).filter(|&at| candidates[at].is_walk);
    let (cost, work) = (
        |at: usize| candidates[at].cost,
        |at: usize| candidates[at].work,
    );
    // A walk that first sorts or hashes what a complete plan reads has little left to save.
    let complete = candidates.iter().filter(|candidate| !candidate.is_walk);
    let of_complete = complete.map(|plan| plan.work.expected).reduce(f64::min);
    let can_save_much =
        |&at: &usize| of_complete.is_none_or(|all| PRICE_OF_HEDGE * work(at).least < all);
    let cheapest = least_by(walks.clone().filter(can_save_much), cost)
        .or_else(|| least_by(walks.clone(), cost))?;
    let far_shorter = walks.filter(|&at| {
        candidates[at].is_located && PRICE_OF_HEDGE * work(at).expected < work(cheapest).least
    });
    least_by(far_shorter, cost).or(Some(cheapest))
}

pub fn pair(candidates: &[Candidate]) -> Option<Pair> {
    let walk = best_walk(candidates)?;
    let rival = rival_of(walk, candidates)?;
    Some(Pair { walk, rival })
}

pub fn choose(candidates: &[Candidate], runs: Runs) -> Choice {
    let cheapest = cheapest(candidates);
    let Some(Pair { walk, rival }) = pair(candidates) else {
        let walk = best_walk(candidates).filter(|_| candidates[cheapest].is_walk);
        return Choice::One(walk.unwrap_or(cheapest));
    };
    let work = |at: usize| candidates[at].work;
    let favourite = if work(rival).expected < work(walk).expected {
        rival
    } else {
        walk
    };
    for alone in [cheapest, favourite] {
        let mut others = [walk, rival].into_iter().filter(|&other| other != alone);
        if others.all(|other| candidates[alone].is_safe_against(work(other).least, runs)) {
            return Choice::One(alone);
        }
    }

    let (first, budgets) = schedule(&candidates[walk], &candidates[rival], runs);
    let [first, second] = match first {
        Starter::Walk => [walk, rival],
        Starter::Rival => [rival, walk],
    };
    Choice::Hedge {
        first,
        second,
        budgets,
    }
}

enum Starter {
    Walk,
    Rival,
}

/// Which plan starts, and how long each may run before the other has a turn.
fn schedule(walk: &Candidate, rival: &Candidate, runs: Runs) -> (Starter, Budgets) {
    let with_lead = |work: f64| work + work / LEAD as f64;
    let budgets = |opening: f64, of_plans: [f64; 2]| Budgets {
        opening: opening as u64,
        of_plans: of_plans.map(|work| work as u64),
    };
    // A plan need not be challenged before the other could have finished.
    let (mut of_walk, mut of_rival) = (with_lead(rival.work.least), with_lead(walk.work.least));
    if rival.work.expected < walk.work.expected.min(of_rival) && !rival.has_unbounded_step {
        return (Starter::Rival, budgets(of_rival, [of_rival, of_walk]));
    }

    let favourite = walk.work.expected.min(rival.work.expected);
    let is_walk_favoured = walk.work.expected == favourite;
    let mut opening = of_walk;
    if walk.is_located {
        // The favourite may do what is expected of it. But the model may have placed a bin and not
        // the value, so both get a try first: the closer the call, the longer.
        let try_out = favourite * favourite / walk.work.expected.max(rival.work.expected);
        if is_walk_favoured {
            (opening, of_walk) = (of_walk.max(try_out), of_walk.max(with_lead(favourite)));
        } else {
            (opening, of_walk, of_rival) = (try_out, try_out, of_rival.max(with_lead(favourite)));
        }
    } else if is_walk_favoured && runs == Runs::ForEachOuterRow {
        // Many short races would double the work of a walk that does just what is expected of it.
        opening = opening.max(with_lead(favourite));
    }
    // A short walk is not worth setting the rival up for, unless that is likely to be shorter still.
    // A walk that must read everything is not short.
    if !walk.is_found_to_read_all() {
        let mut short = runs.negligible_work();
        if !rival.has_unbounded_step {
            short = short.min(with_lead(rival.work.expected));
        }
        opening = opening.max(short);
    }
    // A rival that is stopped just short of its end may have to start again.
    if with_lead(rival.work.expected) <= PRICE_OF_HEDGE * opening {
        of_rival = of_rival.max(with_lead(rival.work.expected));
    }
    (Starter::Walk, budgets(opening, [of_walk, of_rival]))
}
