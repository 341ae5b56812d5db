//! Training: scan, encode, cover, fit, store.

pub mod arguments;
mod progress;
pub mod refresh;
mod resources;
mod source;
mod target;
mod train;

pub use target::open;
pub use train::train;
