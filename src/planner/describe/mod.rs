//! From core's structures to what `code-estimate` knows. Nothing here changes a plan.

pub mod bypass;
mod demand;
mod fetching;
pub mod forecast;
pub mod groups;
pub mod indexes;
pub mod joins;
pub mod lists;
pub mod merges;
pub mod obstacles;
mod order;
pub mod parameters;
pub mod scans;
pub mod steps;
pub mod subqueries;
pub mod table;
mod walks;
