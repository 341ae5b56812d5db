//! Query estimation: choose blocks, reconstruct each one's share, and fuse the results.

mod fusion;
mod reconstruction;
mod refinement;
mod region;
mod selection;
mod tile;

use std::ops::Range;

pub use fusion::Step;
pub use region::{MAX_BOXES, Region};

use crate::columns::Segment;
use crate::model::Model;

/// What a conjunction asks of one column.
#[derive(Debug, Clone)]
struct Filter {
    column: usize,
    selectivity: f64,
    /// Its segments of codes and of bins, in [`Query`].
    codes: Range<usize>,
    bins: Range<usize>,
}

#[derive(Default)]
struct Query {
    /// The conjunctions in the whole estimate, which share its time.
    terms: u32,
    filters: Vec<Filter>,
    codes: Vec<Segment>,
    bins: Vec<Segment>,
}

/// Working memory for estimates. Once it has grown to fit, an estimate allocates nothing.
#[derive(Default)]
pub struct Estimator {
    query: Query,
    selection: selection::Selection,
    reconstruction: reconstruction::Reconstruction,
    /// Filters of the current step: those that earlier blocks covered, then the new ones.
    step: Vec<usize>,
    step_columns: Vec<usize>,
}

impl Estimator {
    /// Uses the widest vector instructions that the processor has.
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses the given instructions, to compare them with others.
    pub fn with_instructions(instructions: pulp::Arch) -> Self {
        let mut estimator = Self::default();
        estimator.reconstruction.instructions = instructions;
        estimator
    }

    /// The share of the table's rows that lie in `region`.
    pub fn selectivity(&mut self, model: &Model, region: &Region) -> f64 {
        self.explain(model, region, |_| {})
    }

    /// Like [`Estimator::selectivity`], reporting each step on the way.
    pub fn explain(&mut self, model: &Model, region: &Region, mut trace: impl FnMut(Step)) -> f64 {
        let (mut sum, terms) = (0.0, region.boxes().len());
        for (term, conjunction) in region.boxes().enumerate() {
            sum += self.fuse(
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
