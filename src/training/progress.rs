//! What a running training tells others, and how they stop it.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use code_model::Monitor;

use crate::error;
use crate::pg::progress::Report;
use crate::pg::{Oid, allocator, interrupts, relation};

/// A training that has taken this long announces each further phase.
const QUIET_FOR: Duration = Duration::from_secs(3);
pub const ROWS_BETWEEN_REPORTS: u64 = 1024;
const COURTESY_INTERVAL: Duration = Duration::from_millis(100);

/// `code_progress` names them by these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Surveying = 1,
    Counting = 2,
    Fitting = 3,
    Storing = 4,
}

pub struct Progress<'a> {
    relation: Oid,
    report: Option<Report>,
    started: Instant,
    announced: Cell<Option<Phase>>,
    /// Raises an error if the training should give way to others.
    courtesy: &'a dyn Fn(),
    last_courtesy: Cell<Instant>,
}

impl<'a> Progress<'a> {
    pub fn start(relation: Oid, courtesy: &'a dyn Fn()) -> Self {
        Self {
            relation,
            report: Some(Report::start(relation)),
            courtesy,
            ..Self::unreported()
        }
    }

    /// For work inside a user's statement, which may have progress of its own to report.
    pub fn unreported() -> Self {
        let started = Instant::now();
        Self {
            relation: Oid::INVALID,
            report: None,
            started,
            announced: Cell::new(None),
            courtesy: &|| {},
            last_courtesy: Cell::new(started),
        }
    }

    pub fn seconds(&self) -> f64 {
        self.started.elapsed().as_secs_f64()
    }

    pub fn update(&self, phase: Phase, done: u64, total: u64) {
        let Some(report) = &self.report else {
            return;
        };
        let is_reading = matches!(phase, Phase::Surveying | Phase::Counting);
        report.update(phase as i64, is_reading, done, total);
        if self.started.elapsed() > QUIET_FOR && self.announced.replace(Some(phase)) != Some(phase)
        {
            let activity = match phase {
                Phase::Surveying => "surveying values",
                Phase::Counting => "counting rows",
                Phase::Fitting => "fitting blocks",
                Phase::Storing => "storing the model",
            };
            let name = relation::name(self.relation).unwrap_or_default();
            error::announce(format!("training \"{name}\": {activity}"));
        }
        // The last pages are paid for too, however short the training was.
        if phase == Phase::Storing {
            (self.courtesy)()
        } else {
            self.give_way()
        }
    }

    /// Counts one more row that was read, and reports now and then.
    #[inline]
    pub fn count_row(&self, phase: Phase, done: &mut u64, expected: u64) {
        if done.is_multiple_of(ROWS_BETWEEN_REPORTS) {
            self.update(phase, *done, expected);
        }
        *done += 1;
    }

    pub fn give_way(&self) {
        if self.last_courtesy.get().elapsed() > COURTESY_INTERVAL {
            (self.courtesy)();
            self.last_courtesy.set(Instant::now());
        }
    }
}

/// Shared with the threads that fit.
#[derive(Default)]
pub struct Signals {
    pub stop: AtomicBool,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Signals {
    pub fn blocks(&self) -> (u64, u64) {
        (
            self.done.load(Relaxed) as u64,
            self.total.load(Relaxed) as u64,
        )
    }
}

impl Monitor for Signals {
    fn cancelled(&self) -> bool {
        self.stop.load(Relaxed) || allocator::is_short()
    }

    fn fitted(&self, done: usize, total: usize) {
        self.done.store(done, Relaxed);
        self.total.store(total, Relaxed);
    }
}

/// For work on the backend's own thread.
pub struct PendingInterrupts;

impl Monitor for PendingInterrupts {
    fn cancelled(&self) -> bool {
        interrupts::is_stopping()
    }
}
