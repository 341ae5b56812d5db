//! The tables below a model's relation that the planner does not use it for.

use code_estimate::tuning::MIN_SAMPLED_ROWS;

use super::table::{Drift, Staleness};
use crate::cache::LoadedModel;
use crate::pg::Oid;
use crate::pg::relation::{self, Relation};

/// Those that no training mends come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    RowsElsewhere,
    RemoteEstimate,
    NotTrained,
    Stale,
    TooFewRows,
}

#[derive(Debug, Clone, Copy)]
pub struct Gap {
    pub table: Oid,
    pub cause: Cause,
}

impl Cause {
    /// Why the model does not serve a member whose rows it can see, if it does not.
    pub(super) fn of_member(
        loaded: &LoadedModel,
        member: usize,
        table: &Relation,
        drift: &Drift,
    ) -> Option<Self> {
        let (model, trained_rows) = (
            loaded.segments[loaded.main_segment(member)].model(),
            loaded.record.definition.baselines[member].rows,
        );
        // A parent that only has children is seldom scanned itself.
        let is_empty_parent = table.oid() == loaded.record.relation && trained_rows == 0.0;
        let has_too_few_rows = model.scale() > 1.0
            && trained_rows / model.scale() < MIN_SAMPLED_ROWS.min(model.rows() as f64 - 0.5);
        if table.uses_remote_estimate() {
            Some(Self::RemoteEstimate)
        } else if drift.is_stale(loaded) {
            Some(Self::Stale)
        } else if has_too_few_rows && !is_empty_parent {
            Some(Self::TooFewRows)
        } else {
            None
        }
    }

    pub fn outlasts_training(self) -> bool {
        matches!(self, Self::RowsElsewhere | Self::RemoteEstimate)
    }
}

impl Gap {
    pub fn describe(self) -> String {
        let name = relation::visible_name(self.table);
        match self.cause {
            Cause::RowsElsewhere => {
                format!("another extension keeps rows of {name} where training cannot read them")
            }
            Cause::RemoteEstimate => format!("use_remote_estimate is on for {name}"),
            Cause::NotTrained => format!("{name} is not in the model yet"),
            Cause::Stale => format!("the rows of {name} have drifted from the model"),
            Cause::TooFewRows => format!("training read too few rows of {name}"),
        }
    }
}
