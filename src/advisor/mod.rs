//! `code_advise`: which tables would gain from a model.

mod misestimates;
mod pairs;

pub use misestimates::advise;
