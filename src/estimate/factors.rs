//! Spreads a joint selectivity over its clauses, so that core's product of them gives it back.

use smallvec::{SmallVec, smallvec};

use super::estimator::ScanEstimator;
use crate::clauses::ModelledClause;
use crate::pg::planner::{Clause, Rel};

/// Clauses that core multiplies in as one: a single clause, or all the bounds on an operand.
struct Unit<'a> {
    clauses: SmallVec<[&'a ModelledClause; 2]>,
    /// The logarithm of its own selectivity.
    weight: f64,
}

/// Each unit gets a part of `joint` in proportion to its own selectivity, which keeps the product
/// of any subset sensible.
pub fn of_clauses(
    estimator: &ScanEstimator,
    rel: Rel,
    clauses: &[ModelledClause],
    joint: f64,
) -> Vec<(Clause, f64)> {
    let mut units = SmallVec::<[Unit; 8]>::new();
    for modelled in clauses {
        let marginal = estimator
            .marginal(&modelled.translation.region)
            .unwrap_or(0.5);
        let weight = if clauses.len() > 1 {
            libm::log(marginal.clamp(1e-12, 1.0 - 1e-12))
        } else {
            1.0
        };
        let shares_operand = |unit: &&mut Unit| {
            (unit.clauses[0].bound.zip(modelled.bound))
                .is_some_and(|(a, b)| a.operand.equals(b.operand))
        };
        match units.iter_mut().find(shares_operand) {
            Some(unit) => {
                unit.clauses.push(modelled);
                unit.weight += weight;
            }
            None => units.push(Unit {
                clauses: smallvec![modelled],
                weight,
            }),
        }
    }

    let total: f64 = units.iter().map(|unit| unit.weight).sum();
    let mut factors = Vec::with_capacity(clauses.len());
    for Unit { clauses, weight } in units {
        let mut factor = if weight == total {
            joint
        } else {
            libm::exp(libm::log(joint) * weight / total)
        };
        let mut bounds = clauses.iter().filter_map(|modelled| modelled.bound);
        // Core keeps the least of the bounds on one side, and adds two sides as lo + hi - 1 + nulls.
        if let Some(first) = bounds.next()
            && bounds.any(|bound| bound.is_lower != first.is_lower)
        {
            factor = (1.0 + factor - rel.null_fraction(first.operand)) / 2.0;
        }
        factors.extend(clauses.iter().map(|m| (m.clause, factor)));
    }
    factors
}
