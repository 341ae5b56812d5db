//! From a clause to a set of a model's codes, or the reason why not.

mod access;
mod comparison;
mod evaluation;
mod folding;
mod operand;
mod reason;
mod search;
mod split;
mod translate;

pub use access::Access;
pub use comparison::Comparisons;
pub use reason::Reason;
pub use split::{ClauseSplit, ModelledClause};
pub use translate::Translator;
