//! Shares a joint selectivity among its clauses, so that PostgreSQL's product of them gives it
//! back.

use smallvec::{SmallVec, smallvec};

use crate::filter::Filter;

/// Keeps logarithms finite, and away from zero.
const MARGIN: f64 = 1e-12;

/// Clauses that PostgreSQL multiplies in as one: a single clause, or all the bounds of a range.
struct Term {
    positions: SmallVec<[usize; 2]>,
    /// The logarithm of its own selectivity.
    weight: f64,
}

impl Filter {
    /// A selectivity for each modelled clause from position `first` on, after its position.
    /// Together they give `joint`. Each takes a part in proportion to its own selectivity, which
    /// keeps the product of any subset sensible.
    ///
    /// `null_fraction` is PostgreSQL's, for the operand of the bound at a position.
    pub fn factors(
        &self,
        first: usize,
        joint: f64,
        null_fraction: &dyn Fn(usize) -> f64,
    ) -> SmallVec<[(usize, f64); 8]> {
        let terms = self.terms(first);
        let total: f64 = terms.iter().map(|term| term.weight).sum();
        let mut factors = SmallVec::new();
        for Term { positions, weight } in terms {
            let mut factor = if weight == total {
                joint
            } else {
                libm::exp(libm::log(joint) * weight / total)
            };
            let has_side = |is_lower| {
                positions.iter().any(|&position| {
                    self.clauses
                        .get(position)
                        .bound
                        .is_some_and(|bound| bound.is_lower == is_lower)
                })
            };
            // PostgreSQL keeps the least bound on each side, and adds them as lower + upper - 1 +
            // nulls.
            if has_side(true) && has_side(false) {
                factor = (1.0 + factor - null_fraction(positions[0])) / 2.0;
            }
            factors.extend(positions.into_iter().map(|position| (position, factor)));
        }
        factors
    }

    fn terms(&self, first: usize) -> SmallVec<[Term; 8]> {
        let clauses = self
            .clauses
            .modelled()
            .filter(|(position, _)| *position >= first);
        let is_alone = clauses.clone().nth(1).is_none();
        let operand = |position| self.clauses.get(position).bound.map(|bound| bound.operand);
        let mut terms = SmallVec::<[Term; 8]>::new();
        for (position, condition) in clauses {
            let weight = if is_alone {
                1.0
            } else {
                // A clause on several columns has no marginal at hand. Any weight gives the
                // product.
                let marginal = self.scan.mean(|segment| {
                    let region = segment.part_of(&condition.region);
                    let unknown = if region.is_nothing() { 0.0 } else { 0.5 };
                    segment.marginal(&region).unwrap_or(unknown)
                });
                libm::log(marginal.clamp(MARGIN, 1.0 - MARGIN))
            };
            let same_range = terms.iter_mut().find(|term| {
                operand(position).is_some() && operand(term.positions[0]) == operand(position)
            });
            match same_range {
                Some(term) => {
                    term.positions.push(position);
                    term.weight += weight;
                }
                None => terms.push(Term {
                    positions: smallvec![position],
                    weight,
                }),
            }
        }
        terms
    }
}
