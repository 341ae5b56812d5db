//! A scan's clauses, parted into those that the model estimates and those left to PostgreSQL.

use std::rc::Rc;

use code_model::Region;

use super::reason::Reason;
use super::translate::Translation;
use crate::pg::expr::Expr;
use crate::pg::planner::{Bound, Clause};

/// A clause that the model can estimate.
#[derive(Clone)]
pub struct ModelledClause {
    pub clause: Clause,
    pub translation: Rc<Translation>,
    pub bound: Option<Bound>,
}

#[derive(Clone, Default)]
pub struct ClauseSplit {
    pub modelled: Vec<ModelledClause>,
    pub left: Vec<(Clause, Reason)>,
}

impl ClauseSplit {
    pub fn left_clauses(&self) -> impl Iterator<Item = Clause> {
        self.left.iter().map(|&(clause, _)| clause)
    }

    /// Leaves the clauses for which there is a `reason` to PostgreSQL.
    pub fn give_up(&mut self, mut reason: impl FnMut(&ModelledClause) -> Option<Reason>) {
        self.modelled.retain(|modelled| {
            let reason = reason(modelled);
            self.left
                .extend(reason.map(|reason| (modelled.clause, reason)));
            reason.is_none()
        });
        if self.left.is_empty() {
            return;
        }
        // Core combines two bounds on one operand, so both must be its own or neither.
        let operands: Vec<Expr> = self
            .left
            .iter()
            .filter_map(|(c, _)| Some(c.bound()?.operand))
            .collect();
        let is_paired = |m: &ModelledClause| {
            m.bound
                .is_some_and(|b| operands.iter().any(|o| o.equals(b.operand)))
        };
        let paired = self.modelled.extract_if(.., |modelled| is_paired(modelled));
        self.left
            .extend(paired.map(|modelled| (modelled.clause, Reason::OppositeBound)));
    }

    /// The rows that pass every modelled clause, after giving up those that make that too complex.
    pub fn region(&mut self) -> Region {
        let mut region = Region::everything();
        self.give_up(|modelled| {
            (!region.and(&modelled.translation.region)).then_some(Reason::TooLarge)
        });
        region
    }
}
