//! The planner hooks, which hand estimates to the planner.
//!
//! PostgreSQL has no hook for selectivities, and sizes every relation before it builds any path.
//! So at the first path hook of a query level we correct all of its modelled tables, and rebuild
//! the paths of the one relation that already has them. A join is corrected at its first hook too.

mod generic;
mod groups;
mod indexes;
mod joins;
mod level;
mod limits;
mod per_table;
mod postponement;
mod probes;
mod rehearsal;
mod scans;
mod stakes;
mod tables;

pub use generic::{generic_plan_made, planned_with_values, was_planned_with_values};
pub use groups::{distinct_values, groups_built};
pub use joins::{join_built, level_planned};
pub use tables::{paths_built, relation_opened, statistics_read};
