//! Which tables would gain from a model, and which columns from a link.

mod advice;
pub mod candidates;
pub mod likely_links;
pub mod misestimates;
mod pairs;
mod statements;
pub mod usage;

pub use advice::advise;
