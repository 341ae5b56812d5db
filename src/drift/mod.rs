//! How far a table has moved from its model.
//!
//! The evidence is the table itself: on a sample of its pages, the rows written by transactions
//! that training did not see, and failing that the values in `pg_statistic`. Unlike the cumulative
//! statistics, both survive a crash and a reset, and are the same on a standby.

mod page_sample;
mod recent;
mod statistics;
mod status;
mod table;
mod unseen_writes;

pub use recent::{note_analyze, of_binding};
pub use statistics::ANALYZED_ROWS;
pub use status::{Status, is_redefined, of_model, view_fingerprint};
pub use table::{Drift, of_member};
pub use unseen_writes::training_snapshot;
