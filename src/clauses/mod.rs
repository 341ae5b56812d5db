//! From a clause to a set of a model's codes, or the reason why not.

mod access;
mod applied;
mod callable;
mod comparison;
mod container_operators;
mod containment;
mod evaluation;
mod failure;
mod folding;
mod matches;
mod operand;
mod ordered;
mod outputs;
mod pairs;
mod part_operators;
mod parts;
mod paths;
mod placing;
mod prefix;
mod probing;
mod ranges;
mod search;
mod text_search;
mod translate;

pub use access::Access;
pub use comparison::{Comparisons, MAX_CONSTANTS};
pub use operand::{Columns, Operand};
pub use translate::Translator;
