//! The models that this connection has open, and which model serves which table.

mod binding;
mod loaded_model;
mod open_models;
mod opening;
mod segment;

pub use binding::Binding;
pub use loaded_model::LoadedModel;
pub use open_models::{binding, invalidate, may_have_model, model};
pub use segment::{Bytes, Segment};
