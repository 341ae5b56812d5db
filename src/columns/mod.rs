//! What a model's column is, and how its values are stored and ordered.

mod column_type;
pub mod fingerprint;
mod model_column;
mod order;

pub use column_type::ColumnType;
pub use model_column::{ModelColumn, ModelledAttribute, StoredColumn};
pub use order::{Comparator, scalar};
