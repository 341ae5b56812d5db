//! Count tensors, held as their non-empty cells.

mod cells;
mod counter;
mod projection;
mod sampler;

pub(crate) use cells::{Cells, Field, count};
pub(crate) use sampler::Sampler;
