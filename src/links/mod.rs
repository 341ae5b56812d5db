//! Which columns are joined to which: foreign keys, and the links that users declare.

mod link;
mod state;

pub use link::{Domain, End, Link, Links};
pub use state::{generations, is_unlearned, why_without_classes};
