//! Shows users what models hold, and what they do to estimates.

mod evaluate;
mod explain;
pub mod input;
mod inspection;
pub mod sample;
pub mod views;

pub use evaluate::{Workload, evaluate, q_error};
pub use explain::Line;
pub use inspection::{Inspection, inspect};
