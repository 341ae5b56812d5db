//! Whether a model still predicts rows that were drawn from its table today.

mod dependence;
mod judgement;
mod observed;

pub(crate) use dependence::dependencies;
pub use judgement::Fidelity;
pub use observed::{Observed, ObservedRow};
