//! What one plan's runs have cost, and how much of that the other plan would have saved.

use serde::{Deserialize, Serialize};

use crate::tuning::{
    BAND_RATIO, CALLS_OF_A_CHANGE, ENOUGH_CANCELLATIONS, REMEMBERED_TRIALS, WORK_PER_MS,
    WORTH_A_TRIAL,
};

/// The last starts at about a minute.
const BANDS: usize = 10;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Calls {
    pub count: f64,
    pub ms: f64,
}

impl Calls {
    fn add(&mut self, count: f64, ms: f64) {
        self.count += count;
        self.ms += ms;
    }
}

/// Sums over some calls.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Findings {
    pub calls: f64,
    pub work: f64,
    /// The calls that the other plan does better, and the work that it saves on them.
    pub lost: f64,
    pub waste: f64,
    /// The calls that the other plan is known to do no worse or better.
    pub tied: f64,
}

impl Findings {
    /// `most_lost` bounds the share of calls that are lost.
    pub fn waste_per_call(&self, most_lost: f64) -> f64 {
        if self.lost == 0.0 {
            return 0.0;
        }
        (self.lost / self.calls).min(most_lost) * self.waste / self.lost
    }

    /// Adds `other` as if it had so many `calls`.
    fn add_scaled(&mut self, other: &Self, calls: f64) {
        if other.calls > 0.0 {
            let scale = calls / other.calls;
            self.calls += calls;
            self.work += scale * other.work;
            self.lost += scale * other.lost;
            self.waste += scale * other.waste;
            self.tied += scale * other.tied;
        }
    }
}

/// The costly runs of about the same time. Their trials speak for them all.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Band {
    runs: Calls,
    trials: Findings,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    cheap: Calls,
    bands: [Band; BANDS],
    pub cancelled: Calls,
    /// How many calls in a row have taken over twice the mean time.
    slow_streak: u32,
    /// It raised an error in a trial, where the other plan had raised none.
    pub has_failed: bool,
}

fn band_of(ms: f64) -> usize {
    ((ms.log(BAND_RATIO) + 1.0).max(0.0) as usize).min(BANDS - 1)
}

impl Ledger {
    /// All that ran to their end.
    pub fn calls(&self) -> Calls {
        let mut all = self.cheap;
        for band in &self.bands {
            all.add(band.runs.count, band.runs.ms);
        }
        all
    }

    pub fn add_cheap(&mut self, count: f64, ms: f64) {
        self.cheap.add(count, ms);
        if count > 0.0 {
            self.slow_streak = 0;
        }
    }

    pub fn add_costly(&mut self, ms: f64) {
        let before = self.calls();
        if ms * before.count > 2.0 * before.ms {
            self.slow_streak += 1;
        } else {
            self.slow_streak = 0;
        }
        self.bands[band_of(ms)].runs.add(1.0, ms);
    }

    pub fn add_cancelled(&mut self, ms: f64) {
        self.cancelled.add(1.0, ms);
    }

    pub fn has_turned_slow(&self) -> bool {
        self.slow_streak >= CALLS_OF_A_CHANGE
    }

    /// Keeps what the trials have shown of each band, but not how often it occurs.
    pub fn forget_calls(&mut self) {
        (self.cheap, self.cancelled, self.slow_streak) = Default::default();
        for band in &mut self.bands {
            band.runs = Calls::default();
        }
    }

    /// `finding` is of one run, which took `ms`.
    pub fn add_trial(&mut self, ms: f64, finding: Findings) {
        let trials = &mut self.bands[band_of(ms)].trials;
        let earlier = std::mem::take(trials);
        trials.add_scaled(&earlier, earlier.calls.min(REMEMBERED_TRIALS - 1.0));
        trials.add_scaled(&finding, 1.0);
    }

    fn is_lacking(&self, band: &Band, wanted: f64) -> bool {
        band.trials.calls < wanted && band.runs.ms > WORTH_A_TRIAL * self.calls().ms
    }

    /// Whether runs that matter have had fewer trials than `wanted`: those of about `ms`, or any.
    pub fn lacks_trials(&self, wanted: f64, ms: Option<f64>) -> bool {
        match ms {
            Some(ms) => self.is_lacking(&self.bands[band_of(ms)], wanted),
            None => self.bands.iter().any(|band| self.is_lacking(band, wanted)),
        }
    }

    pub fn is_often_costly(&self) -> bool {
        let all = self.calls().ms;
        all - self.cheap.ms > WORTH_A_TRIAL * all
    }

    /// Over its calls, less those of bands that have had no trial. Nothing is known of a cheap call
    /// but that it has wasted little. A cancelled one has wasted everything.
    pub fn findings(&self, counts_cancellations: bool) -> Findings {
        let mut all = Findings {
            calls: self.cheap.count,
            work: self.cheap.ms * WORK_PER_MS,
            ..Findings::default()
        };
        for band in &self.bands {
            all.add_scaled(&band.trials, band.runs.count);
        }
        if counts_cancellations && self.cancelled.count >= ENOUGH_CANCELLATIONS {
            let Calls { count, ms } = self.cancelled;
            let cancelled = Findings {
                calls: count,
                work: ms * WORK_PER_MS,
                lost: count,
                waste: ms * WORK_PER_MS,
                tied: 0.0,
            };
            all.add_scaled(&cancelled, count);
        }
        all
    }
}
