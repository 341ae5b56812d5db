//! One scan's rows.

use std::cell::RefCell;
use std::rc::Rc;

use code_model::Region;

use super::estimator::{QueryLevel, ScanEstimator};
use super::{changed_rows, factors, scenario};
use crate::cache::Binding;
use crate::clauses::{Access, ClauseSplit, Reason};
use crate::drift::{self, Drift};
use crate::pg::Attno;
use crate::pg::planner::{Clause, Rel};

/// A sampled model says nothing of a partition that gave it fewer rows.
const MIN_SAMPLED_ROWS: f64 = 100.0;

pub struct ScanEstimate {
    pub estimator: ScanEstimator,
    pub drift: Rc<Drift>,
    pub split: ClauseSplit,
    /// The rows that pass the modelled clauses, and their joint selectivity.
    pub region: Region,
    pub selectivity: f64,
    pub rel: Rel,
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
        let (member, scenario) = (binding.member.ok_or(Reason::NoModel)?, level.scenario);
        let drift = drift::of_binding(&binding, rel.pages()).ok_or(Reason::Unreadable)?;
        let mut estimator =
            ScanEstimator::new(level, rel.range_index(), binding, &[member], access);
        let (read, is_sampled) = (
            estimator.share() * estimator.model().rows() as f64,
            estimator.model().scale() > 1.0,
        );
        estimator.notes_unseen = drift.unlearned > 0.0 || is_sampled;
        // A model of no rows says nothing about any that came later.
        if drift.is_stale(&estimator.binding.loaded) || (drift.unlearned > 0.0 && read == 0.0) {
            return Err(Reason::Stale);
        }
        if is_sampled
            && read
                < MIN_SAMPLED_ROWS
                    .min(estimator.model().rows() as f64)
                    .max(1.0)
        {
            return Err(Reason::TooFewRows);
        }
        scenario.inspect(|&scenario| scenario::assume(&estimator, rel, scenario));
        let mut split = estimator.split(rel.clauses());
        let (region, selectivity) = changed_rows::selectivity(&estimator, rel, &drift, &mut split);
        if split.modelled.is_empty() && !estimator.access.is_whole_table() {
            return Err(Reason::NoPrivilege);
        }
        Ok(Self {
            known: RefCell::default(),
            estimator,
            drift,
            split,
            region,
            selectivity,
            rel,
        })
    }

    /// For a partitioned or inherited table, whose rows are its `children`'s. Joins and groups ask it.
    pub fn of_parent(
        level: Rc<QueryLevel>,
        rel: Rel,
        binding: Rc<Binding>,
        children: &[Rc<Self>],
        has_barrier: bool,
    ) -> Result<Self, Reason> {
        let member = |child: &Rc<Self>| {
            child
                .estimator
                .binding
                .member
                .filter(|_| Rc::ptr_eq(&child.estimator.binding.loaded, &binding.loaded))
        };
        let members: Vec<usize> = children
            .iter()
            .map(member)
            .collect::<Option<_>>()
            .ok_or(Reason::NoModel)?;
        let drift = Rc::new(Drift::combined(
            children
                .iter()
                .map(|child| (child.drift.rows, &*child.drift)),
        ));
        let access = Access::to(rel, &binding, has_barrier)?;
        let mut estimator = ScanEstimator::new(level, rel.range_index(), binding, &members, access);
        estimator.notes_unseen = drift.unlearned > 0.0;
        let mut split = estimator.split(rel.clauses());
        let (region, selectivity) = changed_rows::selectivity(&estimator, rel, &drift, &mut split);
        Ok(Self {
            known: RefCell::default(),
            estimator,
            drift,
            split,
            region,
            selectivity,
            rel,
        })
    }

    /// Whether more than the query's own clauses may be asked of a column: its order, its distinct
    /// values, or its part in a join.
    pub fn is_usable(&self, column: usize) -> bool {
        !self.estimator.access.leakproof_only
            && !self.drift.has_drifted(column)
            && self.estimator.columns().permitted(column).is_ok()
    }

    /// The table's own clauses that are left to core.
    pub fn guesses(&self) -> impl Iterator<Item = &(Clause, Reason)> {
        self.split
            .left
            .iter()
            .filter(|(clause, _)| !clause.is_gate_or_join())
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
            .flat_map(|&column| self.estimator.binding.numbers(column))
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
        let (_, selectivity) =
            changed_rows::selectivity(&self.estimator, self.rel, &self.drift, &mut split);
        if split.modelled.len() == modelled {
            self.known.borrow_mut().push((clauses, selectivity));
        }
        (split, selectivity)
    }
}
