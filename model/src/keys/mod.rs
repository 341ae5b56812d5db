//! Key classes: the keys of a join, parted into a few sets that behave alike.
//!
//! A join's size is a sum over its keys, and there are too many of those. Each table's model gets a
//! column that holds the class of its key, and the sum runs over classes.

mod classes;
mod counts;
mod halving;
mod survey;

pub use classes::{CLASSES, Key, KeyClasses};
pub use counts::{KeyCounter, KeyCounts};
pub use survey::{KeySurvey, Trait};
