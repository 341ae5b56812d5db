//! The rows of a scan that pass its clauses.

use std::rc::Rc;

use code_model::Precision;

use crate::changed_rows;
use crate::condition::Clauses;
use crate::derivation::Derivation;
use crate::estimate::Estimate;
use crate::regions::Regions;
use crate::scan::Scan;
use crate::table::ColumnNumber;

#[derive(Clone)]
pub struct Filter {
    pub scan: Rc<Scan>,
    pub clauses: Clauses,
    /// The rows that pass the modelled clauses, and their share of the table.
    pub region: Regions,
    pub selectivity: f64,
    rows: f64,
    /// If it stands for a subquery, whose rows are not just those that pass.
    pub(crate) derivation: Option<Rc<dyn Derivation>>,
}

impl Filter {
    /// Until [`Filter::with_guess`], the clauses that are left to PostgreSQL pass every row.
    ///
    /// `prior` gives PostgreSQL's selectivity for the clauses at some positions. It is called only
    /// if the table has changed.
    pub fn new(scan: Rc<Scan>, mut clauses: Clauses, prior: &dyn Fn(&[usize]) -> f64) -> Self {
        let (region, selectivity) = changed_rows::selectivity(&scan, &mut clauses, prior);
        Self {
            rows: scan.rows() * selectivity,
            scan,
            clauses,
            region,
            selectivity,
            derivation: None,
        }
    }

    /// Other clauses on the same table, such as those that an index tests.
    pub fn with_other_clauses(&self, clauses: Clauses, prior: &dyn Fn(&[usize]) -> f64) -> Self {
        let is_among = |some: &Clauses, all: &Clauses| {
            some.modelled()
                .all(|(_, sought)| all.modelled().any(|(_, other)| Rc::ptr_eq(sought, other)))
        };
        if !is_among(&clauses, &self.clauses) || !is_among(&self.clauses, &clauses) {
            return Self::new(self.scan.clone(), clauses, prior);
        }
        Self {
            scan: self.scan.clone(),
            clauses,
            region: self.region.clone(),
            selectivity: self.selectivity,
            rows: self.modelled_rows(),
            derivation: None,
        }
    }

    /// With the modelled clauses of another filter on the same table. `None` if that is too complex.
    pub(crate) fn and(&self, other: &Self) -> Option<Self> {
        let mut both = self.clone();
        if !both.region.and(&other.region) {
            return None;
        }
        both.clauses.add_modelled(&other.clauses);
        both.selectivity = self.scan.selectivity(&both.region);
        Some(both)
    }

    /// The share of its rows that pass another filter on the table too. `None` if that is unknown.
    pub fn share_that_passes(&self, other: &Self) -> Option<f64> {
        let both = self.and(other).filter(|_| other.clauses.has_modelled())?;
        Some(other.share_among(self.scan.selectivity(&self.region), both.selectivity))
    }

    /// The share of some rows that pass it, where the model finds `kept` among `all` of them. If it
    /// knows no such row, or may have missed some, the clauses count by themselves.
    pub(crate) fn share_among(&self, all: f64, kept: f64) -> f64 {
        if all == 0.0 || (kept == 0.0 && self.scan.may_hold_unseen_values()) {
            return self.selectivity;
        }
        (kept / all).min(1.0)
    }

    /// `selectivity` is PostgreSQL's, for the clauses that are left to it.
    pub fn with_guess(self, selectivity: f64) -> Self {
        let rows = self.modelled_rows() * selectivity;
        self.with_rows(rows)
    }

    pub(crate) fn with_rows(self, rows: f64) -> Self {
        Self { rows, ..self }
    }

    /// Not rounded, and not raised to one.
    pub fn rows(&self) -> Estimate {
        let precision = if self.clauses.guesses().next().is_some() {
            Precision::Guessed
        } else {
            let of_clauses = self
                .clauses
                .modelled()
                .map(|(_, condition)| condition.precision.max(Precision::Fitted));
            of_clauses.max().unwrap_or(Precision::Counted)
        };
        Estimate {
            value: self.rows,
            precision,
        }
    }

    /// Whether it stands for a subquery, in which that column is the `min` or `max` of each group.
    pub(crate) fn is_extreme(&self, number: ColumnNumber) -> bool {
        (self.derivation.as_ref()).is_some_and(|derivation| derivation.is_extreme(number))
    }

    pub(crate) fn nesting(&self) -> usize {
        (self.derivation.as_ref()).map_or(0, |derivation| derivation.nesting())
    }

    /// Whether it stands for a subquery that has a row for each group of the table's rows.
    pub(crate) fn is_grouped(&self) -> bool {
        (self.derivation.as_ref()).is_some_and(|derivation| derivation.is_grouped())
    }

    /// The rows that the planner is told of.
    pub fn whole_rows(&self) -> f64 {
        Estimate::guessed(self.rows).whole()
    }

    /// The rows that pass the modelled clauses, whatever the others do.
    pub fn modelled_rows(&self) -> f64 {
        self.scan.rows() * self.selectivity
    }

    /// The rows that a `LIMIT` can count on. Not raised to one, or many partitions with no match
    /// would sum to some.
    pub fn matches(&self) -> f64 {
        self.modelled_rows().min(self.whole_rows())
    }
}
