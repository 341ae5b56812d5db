//! What a planning decided. Recording changes no decision, so the record agrees with `EXPLAIN`.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use code_estimate::{Filter, JoinMethod, Reason, Walk};

use crate::cache::Binding;
use crate::pg::Oid;
use crate::pg::planner::UpperStep;

pub enum Decision {
    Scan(ScanDecision),
    /// A join that is part of the chosen plan.
    Join {
        aliases: Vec<String>,
        rows: f64,
        method: Result<JoinMethod, Obstacle>,
    },
    Groups {
        alias: String,
        groups: f64,
        grouping: Grouping,
    },
    /// One of a subquery's steps, or for `None` all of it as the level above sees it.
    Subquery {
        alias: String,
        rows: f64,
        step: Option<UpperStep>,
    },
    /// A path that was costed for stopping early, whether or not it was chosen.
    Walk(WalkDecision),
    Hedge {
        aliases: Vec<String>,
        budget: f64,
        /// The work of each plan alone.
        expected: [f64; 2],
    },
}

/// Why a join is left to PostgreSQL.
#[derive(Clone)]
pub struct Obstacle {
    pub reason: Reason,
    /// The table or column that the reason is about, unless that is the join itself.
    pub subject: Option<String>,
}

impl From<Reason> for Obstacle {
    fn from(reason: Reason) -> Self {
        Self {
            reason,
            subject: None,
        }
    }
}

impl Obstacle {
    pub fn describe(&self) -> String {
        match &self.subject {
            Some(subject) => format!("{subject}: {}", self.reason.describe()),
            None => self.reason.describe().to_owned(),
        }
    }
}

pub struct ScanDecision {
    pub table: Oid,
    pub alias: String,
    /// As the planner has them.
    pub rows: f64,
    pub outcome: Result<ScanOutcome, Reason>,
}

pub struct ScanOutcome {
    pub filter: Rc<Filter>,
    pub binding: Rc<Binding>,
    /// Each of the filter's clauses as SQL.
    pub clauses: Vec<String>,
    /// For each clause that is left to PostgreSQL, its selectivity together with those before it.
    pub guesses: Vec<f64>,
    pub time_in_model: Duration,
}

/// What core counts distinct values for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Grouping {
    GroupBy,
    Distinct,
    /// The right side of a semi join, by its position among those of the query level.
    UniqueSide(usize),
}

pub struct WalkDecision {
    pub alias: String,
    /// `None` for the table itself.
    pub index: Option<Oid>,
    pub walk: Walk,
    /// The rows that the whole scan would read.
    pub rows: f64,
    pub wanted: f64,
    /// The share of the scan that core expects to be read.
    pub even_share: f64,
}

/// It is empty, and costs nothing, unless someone has asked to read it.
#[derive(Clone, Default)]
pub struct Record(Option<Rc<RefCell<Vec<Decision>>>>);

impl Record {
    pub fn kept() -> Self {
        Self(Some(Rc::default()))
    }

    pub fn is_kept(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub fn add(&self, describe: impl FnOnce() -> Decision) {
        if let Some(decisions) = &self.0 {
            let decision = describe();
            decisions.borrow_mut().push(decision);
        }
    }

    pub fn take(&self) -> Vec<Decision> {
        self.0
            .as_ref()
            .map_or_else(Vec::new, |decisions| decisions.take())
    }
}
