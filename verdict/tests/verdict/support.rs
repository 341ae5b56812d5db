//! Replays a statement's calls as the extension would, with work that takes no time to do.

use code_verdict::tuning::{TIME_ALLOWED, WORK_PER_MS};
use code_verdict::{Case, Ending, Look, Mode, PerSide, Rules, Run, Side, Trial};

const COSTLY_MS: f64 = 1.0;
const PLANNING_MS: f64 = 0.1;

/// The work of each plan for one call's parameters.
pub type Call = PerSide<f64>;

pub fn call(code: f64, postgres: f64) -> Call {
    PerSide { code, postgres }
}

pub struct Replay {
    pub case: Case,
    pub mode: Mode,
    pub share: f64,
    pub own_ms: f64,
    pub added_ms: f64,
    /// How often the plan in use has changed.
    pub changes: u32,
}

fn run(work: f64) -> Run {
    let ms = work / WORK_PER_MS;
    Run { work, ms }
}

impl Replay {
    pub fn new(mode: Mode) -> Self {
        Self {
            case: Case::default(),
            mode,
            share: 0.01,
            own_ms: 0.0,
            added_ms: 0.0,
            changes: 0,
        }
    }

    pub fn plan(&self) -> Side {
        self.mode.plan(None, self.case.verdict).0
    }

    pub fn repeat(&mut self, call: Call, times: usize) {
        (0..times).for_each(|_| self.run(call));
    }

    /// The calls that it takes to get to `side`.
    pub fn calls_until(&mut self, side: Side, call: Call) -> usize {
        let has_arrived = |_: &usize| {
            self.run(call);
            self.plan() == side
        };
        (1..10_000).find(has_arrived).expect("the plan changes")
    }

    pub fn run(&mut self, call: Call) {
        let in_use = self.plan();
        let rules = Rules {
            in_use,
            allows_trials: self.mode != Mode::Off,
            share: self.share,
        };
        let (own, is_counted) = (
            run(call[in_use]),
            self.case.next_look(rules) == Some(Look::Try),
        );
        self.own_ms += own.ms;
        let is_costly = own.ms >= COSTLY_MS;
        if is_costly {
            self.case.add_costly_run(own.ms, rules);
        } else if self.case.score.calls > 0 {
            self.case.add_cheap_runs(in_use, 1, own.ms, self.share);
        } else {
            return;
        }
        match self.case.look_after(own.ms, is_costly, rules) {
            Some(Look::Compare) => {
                self.pay(PLANNING_MS, own, rules);
                self.case.add_comparison(call.code != call.postgres);
            }
            Some(Look::Try) if is_counted => self.try_other(call, rules),
            _ if is_counted => self.case.pay_for_counting(own.ms, rules),
            _ => {}
        }
        self.changes += u32::from(self.plan() != in_use);
    }

    fn pay(&mut self, ms: f64, own: Run, rules: Rules) {
        self.added_ms += ms;
        self.case.pay_for_look(ms, own.ms, rules);
    }

    fn try_other(&mut self, call: Call, rules: Rules) {
        let (in_use, own) = (rules.in_use, run(call[rules.in_use]));
        if call.code == call.postgres {
            self.pay(PLANNING_MS, own, rules);
            return self.case.add_same_plan(in_use, own);
        }
        let allowed = (TIME_ALLOWED * own.work).max(COSTLY_MS * WORK_PER_MS);
        let runs = PerSide::from_fn(|side| run(call[side].min(allowed)));
        let processor_ms = runs[in_use.other()].ms;
        let ending = if call[in_use.other()] > allowed {
            Ending::Stopped { processor_ms }
        } else {
            Ending::Finished
        };
        self.pay(PLANNING_MS + processor_ms, own, rules);
        self.case.add_trial(&Trial {
            in_use,
            runs,
            ending,
        });
    }
}
