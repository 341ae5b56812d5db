//! What one trial shows.

use serde::{Deserialize, Serialize};

use crate::side::{PerSide, Side};
use crate::tuning::{CLEAR, CLOSE, NEGLIGIBLE_WORK};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Run {
    /// Rows handled plus buffers touched.
    pub work: f64,
    pub ms: f64,
}

/// How the other plan's run ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Ending {
    Finished,
    /// Its time was up, of which it had the processor for this long.
    Stopped {
        processor_ms: f64,
    },
}

#[derive(Debug, Clone, Copy)]
pub struct Trial {
    /// The plan that gave the user's rows.
    pub in_use: Side,
    pub runs: PerSide<Run>,
    pub ending: Ending,
}

impl Run {
    fn does_less_than(self, other: Self) -> bool {
        other.work > CLOSE * self.work && other.work > self.work + NEGLIGIBLE_WORK
    }

    /// How many times the work of `other` it did. Differences that are negligible give about 1.
    pub fn times(self, other: Self) -> f64 {
        (self.work + NEGLIGIBLE_WORK) / (other.work + NEGLIGIBLE_WORK)
    }
}

impl Trial {
    pub(crate) fn own(&self) -> Run {
        self.runs[self.in_use]
    }

    fn other(&self) -> Run {
        self.runs[self.in_use.other()]
    }

    /// False if the other plan was stopped before it had a fair chance, as on a busy machine.
    pub fn is_conclusive(&self) -> bool {
        match self.ending {
            Ending::Finished => true,
            Ending::Stopped { processor_ms } => {
                self.other().work >= self.own().work || processor_ms >= self.own().ms
            }
        }
    }

    /// `None` for a tie. The trial must be conclusive.
    pub fn winner(&self) -> Option<Side> {
        let (own, other) = (self.own(), self.other());
        if self.ending != Ending::Finished || own.does_less_than(other) {
            return Some(self.in_use);
        }
        let is_clear = own.work > CLEAR * other.work;
        (other.does_less_than(own) && (is_clear || other.ms <= own.ms))
            .then_some(self.in_use.other())
    }

    /// The work that the other plan would have saved.
    pub(crate) fn waste(&self) -> f64 {
        if self.winner() == Some(self.in_use.other()) {
            self.own().work - self.other().work
        } else {
            0.0
        }
    }

    /// The factor between the two plans' work.
    pub fn difference(&self) -> f64 {
        let ratio = self.own().times(self.other());
        if self.ending == Ending::Finished {
            ratio.max(1.0 / ratio)
        } else {
            (1.0 / ratio).max(1.0)
        }
    }
}
