//! What a model's column is, and how its values are found, stored and ordered.

mod column_type;
mod container;
mod derivation;
pub mod document;
mod extraction;
pub mod fingerprint;
mod key;
mod model_column;
mod order;
mod parts;
mod span;
pub mod words;

pub use column_type::ColumnType;
pub use container::Container;
pub use derivation::{Derivation, Expression, KeyClass, Part, Sign};
pub use extraction::Extractor;
pub use key::KeyReader;
pub use model_column::{Derived, Input, ModelColumn, ModelledAttribute, StoredColumn};
pub use order::{Comparator, from_scalar, scalar};
pub use parts::Whole;
pub use span::{Span, SpanReader};
