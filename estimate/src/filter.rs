//! The rows of a scan that pass its clauses.

use std::rc::Rc;

use code_model::{Precision, Region};

use crate::changed_rows;
use crate::condition::Clauses;
use crate::estimate::Estimate;
use crate::scan::Scan;

#[derive(Clone)]
pub struct Filter {
    pub scan: Rc<Scan>,
    pub clauses: Clauses,
    /// The rows that pass the modelled clauses, and their share of the table.
    pub region: Region,
    pub selectivity: f64,
    rows: f64,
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
        }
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
