//! Makes a statement's other plan, just after a run, and for a trial runs that too.

use std::time::{Duration, Instant};

use code_verdict::tuning::TIME_ALLOWED;
use code_verdict::{Ending, Look, PerSide, Run, Side, Trial};

use super::entry::{Entry, Text};
use super::table::Place;
use crate::pg::execution::{Aside, Finished, Manner, Measured, Obstacle};
use crate::pg::subtransaction::Failure;
use crate::pg::{text, transaction, worker};

/// A timer is no more exact than this.
const LEAST_MS_ALLOWED: f64 = 1.0;
/// Beyond the trial's own time, how long a claim lasts if its connection dies.
const CLAIM_MS: f64 = 60_000.0;
/// Finding a waiter locks the whole lock table, so a contended statement looks only so often.
const PAUSE_MS: f64 = 10.0;

/// Only one connection at a time looks at a statement, or a burst of runs would all have trials.
pub struct Claim {
    look: Look,
    is_first: bool,
    /// Plans are shown only if their difference is greater.
    shown_difference: Option<f64>,
}

fn ms_allowed(run: &Finished) -> f64 {
    (TIME_ALLOWED * run.ms).max(LEAST_MS_ALLOWED)
}

/// Under the lock. `None` if this run was not prepared for that look, or another connection has it.
pub fn claim(entry: &mut Entry, run: &Finished, look: Look) -> Option<Claim> {
    let now = transaction::now();
    let is_prepared = run.rerun().is_some() && (look == Look::Compare || run.is_counted());
    if !is_prepared || now < entry.claimed_until {
        return None;
    }
    entry.claimed_until = now + (1e3 * (ms_allowed(run) + CLAIM_MS)) as i64;
    Some(Claim {
        look,
        is_first: entry.case.plans_differ.is_none(),
        shown_difference: (!entry.plans.code.bytes().is_empty()).then_some(entry.difference),
    })
}

/// What a look has found, as far as it has come.
#[derive(Default)]
struct Found {
    query: Option<Vec<u8>>,
    calls_volatile_function: bool,
    comparison: Option<Comparison>,
    /// Once the other plan has begun to run.
    measured: Option<Measured>,
    /// The plan in use had parallel workers, and the other had to do without its own.
    is_handicapped: bool,
}

struct Comparison {
    is_served: bool,
    /// If they differ.
    plans: Option<PerSide<String>>,
}

/// Ends a claim, after an error too.
struct Release(Place);

impl Drop for Release {
    fn drop(&mut self) {
        self.0.update(|entry| entry.claimed_until = 0);
    }
}

pub fn take(place: Place, run: &Finished, claim: Claim) {
    // The transaction's locks are held for as long as this takes.
    if worker::is_blocking_others() {
        let until = transaction::now() + (1e3 * PAUSE_MS) as i64;
        place.update(|entry| entry.claimed_until = until);
        return;
    }
    let _release = Release(place);
    let (began_at, own, mut found) = (Instant::now(), run.run(), Found::default());
    let outcome = Aside::run(Manner::Unseen, |aside| {
        examine(aside, run, &claim, &mut found)
    });
    let spent_ms = 1e3 * began_at.elapsed().as_secs_f64();

    let plans = (found
        .comparison
        .as_ref()
        .and_then(|each| each.plans.as_ref()))
    .map(|plans| PerSide::from_fn(|side| Text::new(&text::to_bytes(&plans[side]))));
    let error = match &outcome {
        Err(Failure::Error(message)) => Some(Text::new(&text::to_bytes(message))),
        _ => None,
    };
    let query = found.query.as_deref().map(Text::new);
    place.update(|entry| {
        let in_use = run.side();
        entry.added_ms += spent_ms;
        (entry.case).pay_for_look(spent_ms, own.ms, entry.conditions.rules(in_use));
        let difference = record(entry, in_use, own, &claim, &found, &outcome);
        if let Some(plans) = plans.filter(|_| {
            claim
                .shown_difference
                .is_none_or(|shown| difference > shown)
        }) {
            (entry.plans, entry.difference) = (plans, difference);
        }
        if let Some(error) = error {
            entry.error = error;
        }
        if let Some(query) = query {
            entry.query = query;
        }
    });
}

fn examine(aside: &Aside, run: &Finished, claim: &Claim, found: &mut Found) {
    let (Some(rerun), Some(own)) = (run.rerun(), run.own_plan(aside)) else {
        return;
    };
    // Planning may take as long as the user's timeout allows.
    aside.allow(Duration::MAX);
    if claim.is_first {
        found.query = run.text_without_constants(aside);
    }
    found.calls_volatile_function = rerun.calls_volatile_function();
    let other = rerun.plan(aside, run.side().other());
    let plan_of = |side| if side == run.side() { &own } else { &other };
    let plans_differ = !own.planned().is_like(other.planned());
    found.comparison = Some(Comparison {
        is_served: plan_of(Side::Code).is_served(),
        plans: plans_differ.then(|| PerSide::from_fn(|side| plan_of(side).explain())),
    });
    // It may read a foreign partition that the plan in use has pruned.
    let is_harmless =
        !found.calls_volatile_function && Obstacle::of_plan(other.planned()).is_none();
    if claim.look == Look::Try && plans_differ && is_harmless {
        found.is_handicapped = own.planned().is_parallel() && other.planned().is_parallel();
        aside.allow(Duration::from_secs_f64(ms_allowed(run) / 1e3));
        other.run(found.measured.insert(Measured::default()));
    }
}

/// Returns the factor between the two plans' work, or 0 if that was not measured.
fn record(
    entry: &mut Entry,
    in_use: Side,
    own: Run,
    claim: &Claim,
    found: &Found,
    outcome: &Result<(), Failure>,
) -> f64 {
    entry.calls_volatile_function = found.calls_volatile_function;
    if found.calls_volatile_function {
        (entry.conditions.obstacle).get_or_insert(Obstacle::CallsVolatileFunction);
    }
    let case = &mut entry.case;
    let Some(comparison) = &found.comparison else {
        case.add_fruitless_look();
        return 0.0;
    };
    if claim.look == Look::Compare {
        entry.is_unserved = !comparison.is_served && (entry.is_unserved || claim.is_first);
        case.add_comparison(comparison.plans.is_some());
        return 0.0;
    }
    let Some(Measured {
        run, processor_ms, ..
    }) = found.measured
    else {
        if comparison.plans.is_none() {
            case.add_same_plan(in_use, own);
        } else {
            case.add_fruitless_look();
        }
        return 0.0;
    };
    let processor_ms = if found.is_handicapped {
        0.0
    } else {
        processor_ms
    };
    let ending = match outcome {
        Ok(()) => Ending::Finished,
        Err(Failure::OutOfTime | Failure::Parallel) => Ending::Stopped { processor_ms },
        Err(Failure::Error(_)) => {
            case.add_failure(in_use, own);
            return 0.0;
        }
    };
    let trial = Trial {
        in_use,
        runs: PerSide::from_fn(|side| if side == in_use { own } else { run }),
        ending,
    };
    case.add_trial(&trial);
    trial.difference()
}
