//! The planner's structures as small handles.
//!
//! A hook's arguments become handles with a lifetime `'h`, which is that one call of the hook. So
//! the compiler refuses to let one be kept, and state that outlasts a hook is plain data and
//! identifiers.
//!
//! Paths can be freed even during a hook, by `add_path`. A [`Path`] therefore borrows from the
//! hook's one [`Paths`], and whatever adds or drops a path needs that to be borrowed by nothing.

mod alternatives;
mod any_rel;
mod bitmaps;
mod clause;
mod ending;
mod equalities;
mod flow;
mod grouping;
mod index;
mod join;
mod lists;
mod measures;
mod outline;
mod path;
mod paths;
mod plan;
mod planning;
mod probe_costs;
mod rel;
mod repeatable;
mod root;
mod scan_paths;
mod shape;
pub(super) mod statistics;
mod subqueries;

pub use alternatives::{Alternatives, Tested};
pub use any_rel::AnyRel;
pub use clause::{BoundSide, Clause};
pub use ending::{Ending, Hedged};
pub use flow::{Flow, JoinFlow};
pub use grouping::Stage;
pub use index::{CostFunction, IndexCosting, IndexPath};
pub use join::{Join, JoinClauses};
pub use measures::{Computed, UpperStep};
pub use path::{JoinMethod, Path, PathKind};
pub use paths::Paths;
pub use plan::{Planned, Unplanned};
pub use planning::Planning;
pub use probe_costs::Costs;
pub use rel::Rel;
pub use root::Root;
pub(super) use root::plan;
pub use shape::PlanShape;
pub use statistics::{Counts, StatisticsRead};
pub use subqueries::SetTree;
