//! Encoding: from a column's values to small ordered codes, and from codes to a tensor's axis.
//!
//! Values are opaque byte strings that the caller orders. A first scan surveys each column, and a
//! second gives every value its code.

mod bins;
mod census;
mod coder;
mod dictionary;
mod hash;
mod lookup;
mod sketch;
mod survey;
mod unseen;
mod value_set;
mod values;

pub(crate) use census::Census;
pub use census::Drawn;
pub(crate) use coder::Coder;
pub use dictionary::{Dictionary, Kind};
pub(crate) use hash::hash_words;
pub use lookup::Lookup;
pub(crate) use sketch::Sketch;
pub use survey::MAX_VALUE_BYTES;
pub(crate) use survey::{Storing, Survey};
pub use unseen::{Recurrence, chance_of_any, occupied, surviving_values};
pub(crate) use value_set::Segment;
pub use value_set::{ValueRange, ValueSet};
