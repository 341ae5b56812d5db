//! Stored models: their rows in `code_catalog.models`, and the files that backends map.

mod definition;
mod models;
mod record;
pub mod references;
pub mod shared_file;

pub use definition::{Arguments, Baseline, Definition, TrainingSnapshot};
pub use models::{Busy, Catalog, Entry, announce, clean_up};
pub use record::Record;
