//! Stored models: their rows in `code_catalog.models`, and the files that backends map.

mod activity;
mod choices;
mod definition;
mod models;
mod notes;
mod record;
pub mod references;
mod seal;
pub mod shared_file;
mod table;
mod trailer;

pub use activity::{Activity, ActivityLog, BY_HAND};
pub use choices::Choices;
pub use definition::{
    Appended, Arguments, Baseline, Definition, Extent, Reading, TrainingSnapshot,
};
pub use models::{Catalog, Entry, announce, clean_up};
pub use notes::{Note, Notes, Remark, Survey};
pub use record::Record;
pub use table::Busy;
