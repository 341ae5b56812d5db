//! How a caller of the planner learns what the models did in that run.

use std::rc::Rc;
use std::time::Duration;

use super::scan::ScanEstimate;
use crate::clauses::Reason;
use crate::pg::planner::{Rel, Root};

pub struct TracedStep {
    pub kind: &'static str,
    pub relations: String,
    pub is_modelled: bool,
    pub rows: f64,
    pub note: String,
}

/// Attached to a run of the planner as an `Rc<dyn Trace>`. Models then serve that run even if
/// `code.enable` is off.
pub trait Trace {
    /// A scan's paths are built, on a model's estimate or on PostgreSQL's.
    fn scan(&self, rel: Rel, estimate: Result<&ScanEstimate, Reason>);

    /// A join, a grouping or a limit was estimated.
    fn step(&self, _step: TracedStep) {}

    /// The models themselves took this long to size the scans of one query level.
    fn model_time(&self, _elapsed: Duration) {}
}

#[inline]
pub fn trace_of(root: Root) -> Option<Rc<dyn Trace>> {
    root.attachment()
}
