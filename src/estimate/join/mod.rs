//! The sizes of joins.
//!
//! Along a link, a join is a sum over key classes: each side's rows in the class, over the class's
//! keys. A side's rows by class come from messages that are passed along a tree of its tables.
//! Without a link, the columns' values and distinct counts are compared.

mod by_class;
mod graph;
mod lookup;
mod memo;
mod messages;
mod port;
mod probe;
mod size;
mod unlinked;

pub use graph::JoinGraph;
pub use lookup::lookup_selectivity;
pub use size::JoinSize;
