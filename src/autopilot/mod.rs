//! Work that nobody has to ask for.

mod policy;
mod worker;

pub use worker::register;
