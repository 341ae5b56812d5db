//! Estimates as plain values. Nothing here changes a plan: `planner` does that.

mod changed_rows;
mod estimator;
mod factors;
mod index;
mod scan;
mod trace;

pub use estimator::{QueryLevel, ScanEstimator};
pub use scan::ScanEstimate;
pub use trace::{Trace, trace_of};
