//! A statement that a user gives as text, with its parameters.

mod literals;
mod parsed;
mod prepared;
mod uses;

pub use parsed::{Command, Statement};
pub use uses::{Operand, Role, Use};
