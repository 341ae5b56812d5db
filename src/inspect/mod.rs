//! Shows users what models hold, and what they do to estimates.

mod compare;
mod draws;
mod evaluate;
mod evaluate_joins;
mod explain;
pub mod input;
mod inspection;
pub mod query;
pub mod sample;
mod service;
pub mod shards;
mod summary;
pub mod views;

pub use compare::compare;
pub use evaluate::{Workload, evaluate, q_error};
pub use evaluate_joins::evaluate_joins;
pub use explain::Line;
pub use inspection::{inspect, why_bypassed};
