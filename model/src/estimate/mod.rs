//! Query estimation: choose blocks, reconstruct each one's share, and fuse the results.

mod fusion;
mod query;
mod reconstruction;
mod refinement;
mod region;
mod selection;
mod tile;

pub(crate) use fusion::Fusion;
pub use fusion::Step;
pub use region::{MAX_BOXES, Region};

use crate::model::Model;

/// Working memory for estimates. Once it has grown to fit, an estimate allocates nothing.
#[derive(Default)]
pub struct Estimator {
    fusion: Fusion,
}

impl Estimator {
    /// Uses the widest vector instructions that the processor has.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses the given instructions, to compare them with others.
    pub fn with_instructions(instructions: pulp::Arch) -> Self {
        Self {
            fusion: Fusion::with_instructions(instructions),
        }
    }

    /// The share of the table's rows that lie in `region`.
    pub fn selectivity(&mut self, model: &Model, region: &Region) -> f64 {
        self.explain(model, region, |_| {})
    }

    /// Like [`Estimator::selectivity`], reporting each step on the way.
    pub fn explain(&mut self, model: &Model, region: &Region, mut trace: impl FnMut(Step)) -> f64 {
        let (mut sum, terms) = (0.0, region.boxes().len());
        for (term, conjunction) in region.boxes().enumerate() {
            sum += self.fusion.fuse(
                &model.columns,
                &model.blocks,
                conjunction,
                (term, terms),
                &mut trace,
            );
        }
        sum.min(1.0)
    }
}
