//! All that is known of one statement's two plans, and the verdict on them.

use serde::{Deserialize, Serialize};

use crate::ledger::{Findings, Ledger};
use crate::schedule::Savings;
use crate::side::{PerSide, Side};
use crate::trial::{Run, Trial};
use crate::tuning::{
    CLEAR, CLOSE, COUNTING_OVERHEAD, ENOUGH_CALLS, ENOUGH_LOSSES, FIRST_TRIALS,
    FIRST_TRIALS_IF_MIXED, MAX_CALLS_BETWEEN_RETRIALS,
};

/// What holds for the run at hand.
#[derive(Debug, Clone, Copy)]
pub struct Rules {
    pub in_use: Side,
    /// Whether the settings and the statement allow trials.
    pub allows_trials: bool,
    /// `code.trial_share`.
    pub share: f64,
}

/// What is done about the other plan after a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Look {
    /// It is made, to see whether it differs.
    Compare,
    /// It is run too. For that, the statement's own work must have been counted.
    Try,
}

/// The figures that users see. Wins and losses are the models'.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Score {
    pub calls: u64,
    pub trials: u64,
    pub wins: u64,
    pub losses: u64,
    pub totals: PerSide<Run>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Case {
    pub score: Score,
    /// Whether the plans have differed for any run. `None` until they have been compared.
    pub plans_differ: Option<bool>,
    pub verdict: Option<Side>,
    ledgers: PerSide<Ledger>,
    savings: Savings,
    costly_calls: u64,
    /// So many costly calls there had been when the plans were last compared.
    compared_at: u64,
    /// How many looks in a row have come to nothing. After a few, the next must be saved for.
    fruitless_looks: u32,
    /// How often the verdict has changed, and the calls that there had been at the last change.
    changes: u32,
    changed_at: u64,
    /// After a retraining: the trials that must find the verdict's plan no better, to end the verdict.
    retrials_left: u32,
    /// The calls that there must have been before the next retraining counts, and the last wait.
    next_retrial_at: u64,
    retrial_wait: u64,
}

impl Case {
    pub fn add_cheap_runs(&mut self, side: Side, count: u64, ms: f64, share: f64) {
        self.score.calls += count;
        self.ledgers[side].add_cheap(count as f64, ms);
        self.savings.earn(ms, share);
    }

    pub fn add_costly_run(&mut self, ms: f64, rules: Rules) {
        self.score.calls += 1;
        self.costly_calls += 1;
        // Once both plans have lost some, a slow spell is just one of the things that are weighed.
        let other = self.ledgers[rules.in_use.other()].findings(true);
        let ledger = &mut self.ledgers[rules.in_use];
        if ledger.has_turned_slow() && other.waste == 0.0 {
            ledger.forget_calls();
        }
        ledger.add_costly(ms);
        self.savings.earn(ms, rules.share);
        if rules.allows_trials {
            self.review(rules.in_use);
        }
    }

    /// For a run whose work was counted, and that then had no trial.
    pub fn pay_for_counting(&mut self, ms: f64, rules: Rules) {
        if !self.is_free(rules, None) {
            self.savings.pay(COUNTING_OVERHEAD * ms);
        }
    }

    /// A costly run was cancelled, or timed out. `can_be_tried` is false for a write, for example.
    pub fn add_cancellation(&mut self, side: Side, ms: f64, can_be_tried: bool) {
        self.score.calls += 1;
        // Even if the plans have been the same so far: for this run's parameters they may differ.
        self.score.losses += u64::from(side == Side::Code);
        self.ledgers[side].add_cancelled(ms);
        // A write is often cancelled while it waits for a lock, and no trial could clear its plan.
        let ledger = &self.ledgers[side];
        if can_be_tried || ledger.cancelled.count > ledger.calls().count {
            self.review(side);
        }
    }

    /// Whether the next run should be prepared for a look, should it turn out costly.
    pub fn next_look(&self, rules: Rules) -> Option<Look> {
        self.look(rules, None)
    }

    /// The look that is due after a run of `ms`, which has been added.
    pub fn look_after(&self, ms: f64, is_costly: bool, rules: Rules) -> Option<Look> {
        (self.look(rules, Some(ms))).filter(|_| is_costly || self.is_owed_a_look())
    }

    /// Whether even a cheap run is to be followed by one.
    pub fn is_owed_a_look(&self) -> bool {
        self.has_hope() && (self.plans_differ.is_none() || self.retrials_left > 0)
    }

    /// `ms` is the time of the run that has just ended, or `None` for the next run.
    fn look(&self, rules: Rules, ms: Option<f64>) -> Option<Look> {
        let is_often_costly = self.ledgers[rules.in_use].is_often_costly();
        let is_paid_for = rules.allows_trials && is_often_costly && self.savings.can_pay();
        match self.plans_differ {
            None if self.has_hope() => Some(Look::Compare),
            Some(true) => (is_paid_for || self.is_free(rules, ms)).then_some(Look::Try),
            // Other parameters may give other plans, so they are compared ever more seldom.
            None | Some(false) => {
                let calls = self.costly_calls + u64::from(ms.is_none());
                let is_due = is_often_costly && calls >= 2 * self.compared_at;
                (is_paid_for || is_due).then_some(Look::Compare)
            }
        }
    }

    fn has_hope(&self) -> bool {
        f64::from(self.fruitless_looks) < FIRST_TRIALS
    }

    /// Whether a trial would be among the first few.
    fn is_free(&self, rules: Rules, ms: Option<f64>) -> bool {
        if !rules.allows_trials || !self.has_hope() {
            return false;
        }
        let is_mixed = self.score.wins > 0 && self.score.losses > 0;
        let wanted = if is_mixed {
            FIRST_TRIALS_IF_MIXED
        } else {
            FIRST_TRIALS
        };
        self.retrials_left > 0 || self.ledgers[rules.in_use].lacks_trials(wanted, ms)
    }

    /// A look has taken `spent_ms`, after a run of `ms`. Call it before adding what the look found.
    pub fn pay_for_look(&mut self, spent_ms: f64, ms: f64, rules: Rules) {
        let is_free = match self.plans_differ {
            Some(true) => self.is_free(rules, Some(ms)),
            _ => self.costly_calls >= 2 * self.compared_at,
        };
        if !is_free {
            self.savings.pay(spent_ms);
        }
        self.savings.note_price(spent_ms);
    }

    pub fn add_comparison(&mut self, plans_differ: bool) {
        self.plans_differ = Some(plans_differ || self.plans_differ == Some(true));
        (self.compared_at, self.fruitless_looks) = (self.costly_calls, 0);
    }

    /// The other plan could not be made, or had no fair chance to run.
    pub fn add_fruitless_look(&mut self) {
        self.compared_at = self.costly_calls;
        self.fruitless_looks = self.fruitless_looks.saturating_add(1);
    }

    /// For this run, the other plan turned out to be the same.
    pub fn add_same_plan(&mut self, in_use: Side, own: Run) {
        self.add_finding(in_use, own, None, 0.0);
    }

    pub fn add_trial(&mut self, trial: &Trial) {
        if !trial.is_conclusive() {
            return self.add_fruitless_look();
        }
        let (score, winner) = (&mut self.score, trial.winner());
        score.trials += 1;
        score.wins += u64::from(winner == Some(Side::Code));
        score.losses += u64::from(winner == Some(Side::Postgres));
        for side in Side::BOTH {
            score.totals[side].work += trial.runs[side].work;
            score.totals[side].ms += trial.runs[side].ms;
        }
        self.add_finding(trial.in_use, trial.own(), winner, trial.waste());
    }

    /// The other plan has raised an error, so no verdict may bring it in.
    pub fn add_failure(&mut self, in_use: Side, own: Run) {
        self.ledgers[in_use.other()].has_failed = true;
        self.add_finding(in_use, own, Some(in_use), 0.0);
    }

    fn add_finding(&mut self, in_use: Side, own: Run, winner: Option<Side>, waste: f64) {
        let finding = Findings {
            calls: 1.0,
            work: own.work,
            lost: f64::from(winner == Some(in_use.other())),
            waste,
            tied: f64::from(winner.is_none()),
        };
        self.ledgers[in_use].add_trial(own.ms, finding);
        self.fruitless_looks = 0;
        if self.retrials_left > 0 {
            self.retrials_left -= 1;
            if winner == self.verdict {
                self.retrials_left = 0;
            } else if self.retrials_left == 0 {
                self.verdict = None;
            }
        }
        self.review(in_use);
    }

    /// A model has changed. The verdict stands until trials say otherwise, so that a terrible plan
    /// is not run again just to find that out. If there can be none, it ends. Returns false if it is
    /// too soon after the last time.
    pub fn reopen(&mut self, can_be_tried: bool) -> bool {
        if self.score.calls < self.next_retrial_at {
            return false;
        }
        self.retrial_wait = (2 * self.retrial_wait).clamp(1, MAX_CALLS_BETWEEN_RETRIALS);
        self.next_retrial_at = self.score.calls + self.retrial_wait;
        (self.ledgers, self.changes) = Default::default();
        (self.costly_calls, self.compared_at) = (0, 0);
        if self.verdict.is_some() && can_be_tried {
            self.retrials_left = FIRST_TRIALS as u32;
        } else {
            (self.verdict, self.plans_differ) = (None, None);
        }
        true
    }

    fn review(&mut self, in_use: Side) {
        let other = in_use.other();
        let may_change = self.verdict != Some(other)
            && !self.ledgers[other].has_failed
            && self.score.calls >= self.changed_at + self.calls_to_wait();
        if may_change && self.has_lost(in_use) {
            self.verdict = Some(other);
            self.changes += 1;
            self.changed_at = self.score.calls;
            self.retrials_left = 0;
        }
    }

    /// It takes two changes to see what each plan wastes and return to the better. Any further one
    /// waits four times as long as the last, so that a close call cannot flap.
    fn calls_to_wait(&self) -> u64 {
        if self.changes < 2 {
            return 0;
        }
        ENOUGH_CALLS as u64 * 4_u64.pow((self.changes - 1).min(16))
    }

    /// PostgreSQL's plan is not given up for being cancelled, unless the models' was too: under
    /// `prove`, only a trial may bring the models' plan in.
    fn findings(&self, side: Side) -> Findings {
        self.ledgers[side].findings(self.ledgers.code.cancelled.count > 0.0)
    }

    fn has_lost(&self, in_use: Side) -> bool {
        let (own, other) = (self.findings(in_use), self.findings(in_use.other()));
        if own.waste == 0.0 {
            return false;
        }
        let is_plain = own.lost >= own.calls && own.work > CLEAR * (own.work - own.waste);
        if is_plain && other.waste == 0.0 {
            return true;
        }
        // A few calls may be unlucky ones, so they count as if more had followed that lost nothing.
        let calls = own.calls.max(ENOUGH_CALLS);
        let own_waste = own.waste / calls * (own.lost / ENOUGH_LOSSES).min(1.0);
        // The other plan can lose no call that this one has been seen to lose or tie.
        let others_waste = other.waste_per_call(1.0 - (own.lost + own.tied) / (calls + 1.0));
        own_waste - others_waste > (1.0 - 1.0 / CLOSE) * own.work / own.calls
    }
}
