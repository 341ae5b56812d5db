//! Training: scan, encode, cover, fit, store.

mod agreements;
mod append;
pub mod arguments;
mod discovery;
pub mod expressions;
mod generations;
mod key_classes;
mod layout;
pub mod linking;
pub mod listing;
mod parts;
mod progress;
mod reader;
pub mod refresh;
mod resources;
mod sides;
mod source;
mod target;
mod train;

pub use generations::remove_unused_classes;
pub use target::{check_rights, open};
pub use train::{Trainer, train};
