//! Tensor decomposition: two solvers that give the same non-negative, L1-normalised CP form.

pub(crate) mod als;
mod axis;
mod decomposition;
mod histogram;
mod search;
pub(crate) mod split;

pub(crate) use axis::Axis;
pub(crate) use decomposition::{Decomposition, Entry};
