//! The planner's structures as small `Copy` handles.
//!
//! A handle is made from a hook's argument and points into the planner's memory. It may be kept
//! only in state that [`Root::on_end`] discards. Core frees a relation sooner only when it removes
//! a join, so a [`Rel`] is not kept from before paths are built.

mod any_rel;
mod clause;
mod equalities;
mod grouping;
mod index;
mod join;
mod path;
mod paths;
mod rel;
mod rel_set;
mod root;
mod statement;
pub(super) mod statistics;

pub use any_rel::AnyRel;
pub use clause::{Bound, Clause};
pub use equalities::ColumnOf;
pub use grouping::Stage;
pub use index::{HiddenIndexes, IndexCosting, IndexPath, RunCosting};
pub use join::{Join, JoinKind, SpecialJoin};
pub use path::{Path, PathKind};
pub use rel::{EntryId, Rel};
pub use rel_set::RelSet;
pub use root::Root;
pub(super) use root::parameters_carrying;
pub use statement::{PlanShape, Planned, Unplanned};
pub use statistics::Counts;
