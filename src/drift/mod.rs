//! How far a table has moved from its model.
//!
//! The evidence is the table itself. A sample of its pages shows how many rows were written by
//! transactions that training did not see. If any were, a sample of its rows shows whether the
//! model still predicts them. The same look finds the rows that are simply new, for a plan or an
//! append to learn.
//!
//! Unlike the cumulative statistics, both survive a crash and a reset,
//! and are the same on a standby.

mod gap;
mod holders;
mod observation;
mod page_order;
mod page_sample;
mod recent;
mod row_count;
mod search;
mod statistics;
mod status;
mod table;
mod trace;
mod unseen_writes;
mod verdict;
mod wanted;
mod writes;

pub use holders::Holders;
pub use page_order::page_order;
pub use recent::{Standing, note_analyze, of_binding};
pub use search::MAX_PAGE_RANGES;
pub use status::{Prospect, Status, is_redefined, is_worth_relearning, of_model, view_fingerprint};
pub use table::{Drift, Growth, Staleness, of_member};
pub use unseen_writes::training_snapshot;
pub use verdict::{VALID_FOR, Verdict, for_append};
pub use wanted::{is_wanted, note_wanted};
pub use writes::NewRows;
