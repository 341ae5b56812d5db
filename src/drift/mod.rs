//! How far a table has moved from its model.
//!
//! The evidence is the table itself. A sample of its pages shows how many rows were written by
//! transactions that training did not see. If any were, a sample of its rows shows whether the
//! model still predicts them. Unlike the cumulative statistics, both survive a crash and a reset,
//! and are the same on a standby.

mod gap;
mod observation;
mod page_order;
mod page_sample;
mod recent;
mod statistics;
mod status;
mod table;
mod unseen_writes;
mod verdict;
mod wanted;

pub use page_order::page_order;
pub use recent::{note_analyze, of_binding};
pub use status::{Status, is_redefined, of_model, view_fingerprint};
pub use table::{Drift, Staleness, of_member};
pub use unseen_writes::training_snapshot;
pub use wanted::{is_wanted, note_wanted};
