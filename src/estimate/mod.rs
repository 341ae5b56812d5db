//! Estimates as plain values. Nothing here changes a plan: `planner` does that.

mod changed_rows;
mod estimator;
mod factors;
mod groups;
mod index;
mod join;
mod order;
mod scan;
mod scenario;
mod trace;
mod walk;

pub use estimator::{QueryLevel, ScanEstimator, Scenario};
pub use groups::GroupCount;
pub use join::{JoinGraph, JoinSize, lookup_selectivity};
pub use order::Order;
pub use scan::ScanEstimate;
pub use scenario::extreme_selectivity;
pub use trace::{Trace, TracedStep, trace_of};
pub use walk::Walk;
