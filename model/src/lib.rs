//! The CoDe cardinality model, with no database in it.
//!
//! Training runs one way: [`encode`] turns a [`Source`] into a sparse count tensor, [`train()`]
//! covers its columns with blocks and decomposes each, and [`Model::to_bytes`] stores the result.
//! To estimate, [`Model::open`] uses those bytes in place and an [`Estimator`] measures a
//! [`Region`] with them, or spreads its rows over the bins of a column. For a few rows,
//! [`list_rows`] stands in for the first two steps.

mod arrays;
mod block;
mod columns;
pub mod covering;
mod error;
mod estimate;
mod fidelity;
mod format;
mod keys;
pub mod merging;
mod model;
mod monitor;
mod options;
mod sample;
mod tensor;
mod train;

pub use block::Block;
pub use columns::{
    Dictionary, Drawn, Kind, Lookup, MAX_VALUE_BYTES, Recurrence, ValueRange, ValueSet,
    chance_of_any, occupied, surviving_values,
};
pub use error::{FormatError, TrainError};
pub use estimate::{Estimator, MAX_BOXES, Precision, Region, Step, Weights};
pub use fidelity::{Fidelity, Observed, ObservedRow};
pub use format::{FORMAT_VERSION, checksum, length_of_first};
pub use keys::{CLASSES, Key, KeyClasses, KeyCounter, KeyCounts, KeySurvey, Trait};
pub use model::Model;
pub use monitor::{Monitor, Unwatched};
pub use options::{MAX_BINS, MAX_MODEL_BYTES, MAX_RANK, Method, Options};
pub use sample::Sample;
pub use train::{EncodedTable, Row, Source, WarmStart, encode, list_rows, train};
