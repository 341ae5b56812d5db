//! The planner's structures as small `Copy` handles.
//!
//! A handle is made from a hook's argument and points into the planner's memory. It may be kept
//! only in state that [`Root::on_end`] discards. Core frees a relation sooner only when it removes
//! a join, so a [`Rel`] is not kept from before paths are built.

mod clause;
mod index;
mod paths;
mod rel;
mod root;

pub use clause::{Bound, Clause};
pub use index::{IndexCosting, IndexPath, RunCosting};
pub use rel::{EntryId, Rel};
pub use root::Root;
pub(super) use root::parameters_carrying;
