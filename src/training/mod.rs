//! Training: scan, encode, cover, fit, store.

mod agreements;
pub mod arguments;
mod discovery;
pub mod expressions;
mod generations;
mod key_classes;
mod layout;
pub mod linking;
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
pub use target::open;
pub use train::{Request, Trainer, train};
