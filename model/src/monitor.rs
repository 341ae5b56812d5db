use crate::error::{Result, TrainError};

/// Cells or rows that a loop may handle between two checks for cancellation.
pub(crate) const CHECK_INTERVAL: usize = 1 << 14;

/// The caller's view of a running training. Its methods are called from any thread.
pub trait Monitor: Sync {
    fn cancelled(&self) -> bool;

    /// Reports that `done` of `total` blocks are fitted.
    fn fitted(&self, _done: usize, _total: usize) {}
}

impl dyn Monitor + '_ {
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled() {
            return Err(TrainError::Cancelled);
        }
        Ok(())
    }

    /// Like `check`, but only on every [`CHECK_INTERVAL`]th `step`, for tight loops.
    #[inline]
    pub(crate) fn check_at(&self, step: usize) -> Result<()> {
        if step.is_multiple_of(CHECK_INTERVAL) {
            self.check()?;
        }
        Ok(())
    }
}

/// Never cancels.
pub struct Unwatched;

impl Monitor for Unwatched {
    fn cancelled(&self) -> bool {
        false
    }
}
