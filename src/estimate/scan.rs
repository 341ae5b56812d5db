//! One scan's rows.

use std::cell::RefCell;
use std::rc::Rc;

use super::estimator::{QueryLevel, ScanEstimator};
use super::{changed_rows, factors};
use crate::cache::Binding;
use crate::clauses::{Access, ClauseSplit, Reason};
use crate::drift::{self, Drift};
use crate::pg::Attno;
use crate::pg::planner::{Clause, Rel};

pub struct ScanEstimate {
    pub estimator: ScanEstimator,
    pub drift: Drift,
    pub split: ClauseSplit,
    /// The joint selectivity of the modelled clauses.
    pub selectivity: f64,
    pub(super) rel: Rel,
    /// Other sets of clauses that were estimated. The planner costs each index many times.
    known: RefCell<Vec<(Vec<Clause>, f64)>>,
}

impl ScanEstimate {
    /// `has_barrier` is whether the query reads a security-barrier view.
    pub fn new(
        level: Rc<QueryLevel>,
        rel: Rel,
        binding: Rc<Binding>,
        has_barrier: bool,
    ) -> Result<Self, Reason> {
        if rel.uses_remote_estimate() {
            return Err(Reason::RemoteEstimate);
        }
        let access = Access::to(rel, &binding, has_barrier)?;
        let drift = drift::of_binding(&binding, rel.pages()).ok_or(Reason::Unreadable)?;
        let mut estimator = ScanEstimator::new(level, rel.range_index(), binding, access);
        estimator.has_changed = drift.unlearned > 0.0;
        // A model of no rows says nothing about any that came later.
        let was_empty = || estimator.share() == 0.0 || estimator.binding.loaded.model().rows() == 0;
        if drift.is_stale() || (estimator.has_changed && was_empty()) {
            return Err(Reason::Stale);
        }
        let mut split = estimator.split(rel.clauses());
        let selectivity = changed_rows::selectivity(&estimator, rel, drift, &mut split);
        if split.modelled.is_empty() && !estimator.access.is_whole_table() {
            return Err(Reason::NoPrivilege);
        }
        Ok(Self {
            known: RefCell::default(),
            estimator,
            drift,
            split,
            selectivity,
            rel,
        })
    }

    /// Not rounded. Core estimates the clauses that are left to it, from the relation as it is now.
    pub fn rows(&self) -> f64 {
        self.drift.rows * self.selectivity * self.rel.selectivity(self.split.left_clauses())
    }

    /// A selectivity for each modelled clause, such that core's combination is the joint one.
    pub fn factors(&self) -> Vec<(Clause, f64)> {
        factors::of_clauses(
            &self.estimator,
            self.rel,
            &self.split.modelled,
            self.selectivity,
        )
    }

    /// The table's columns that the modelled clauses read.
    pub fn modelled_columns(&self) -> Vec<Attno> {
        let columns = self
            .split
            .modelled
            .iter()
            .flat_map(|m| &m.translation.columns);
        columns
            .filter_map(|&column| self.estimator.binding.number(column))
            .collect()
    }

    /// Which of some other clauses on the table the model estimates, and their joint selectivity.
    pub(super) fn of_clauses(&self, clauses: Vec<Clause>) -> (ClauseSplit, f64) {
        let mut split = self.estimator.split(clauses.iter().copied());
        let is_among = |a: &ClauseSplit, b: &ClauseSplit| {
            a.modelled
                .iter()
                .all(|m| b.modelled.iter().any(|n| n.clause == m.clause))
        };
        if is_among(&split, &self.split) && is_among(&self.split, &split) {
            return (split, self.selectivity);
        }
        if let Some((_, known)) = self
            .known
            .borrow()
            .iter()
            .find(|(known, _)| *known == clauses)
        {
            return (split, *known);
        }
        let modelled = split.modelled.len();
        let selectivity =
            changed_rows::selectivity(&self.estimator, self.rel, self.drift, &mut split);
        if split.modelled.len() == modelled {
            self.known.borrow_mut().push((clauses, selectivity));
        }
        (split, selectivity)
    }
}
