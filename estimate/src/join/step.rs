//! What the planner asks about one join, and what it is told.

use super::shape::{Column, JoinKind};
use crate::condition::Clauses;
use crate::estimate::Estimate;
use crate::index_set::IndexSet;
use crate::table::Comparator;

#[derive(Clone, Copy)]
pub struct JoinSide<'a> {
    pub tables: &'a IndexSet,
    pub rows: Estimate,
}

impl JoinSide<'_> {
    /// The planner counts at least one row. But if a model finds none, that row must not be given
    /// partners: as an average one of a table of three rows, it would have a third of the other side.
    pub(super) fn rows_to_join(&self) -> f64 {
        if self.rows.value == 0.0 {
            0.0
        } else {
            self.rows.whole()
        }
    }
}

/// How much planning time a join is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// One of thousands of orders that GEQO tries. Each link counts as for its two tables alone.
    Trial,
    /// One of many joins in an exhaustive search.
    Shared,
    /// A join that is sure to be in the plan.
    Full,
}

/// What only the database can say about a join. Clauses and filters are known by their positions.
pub trait Surroundings {
    /// PostgreSQL's share of all pairs of rows that pass some of the clauses.
    fn selectivity_of_clauses(&self, positions: &[usize]) -> f64;

    /// PostgreSQL's share of the join's rows that pass some of the filters.
    fn selectivity_of_filters(&self, positions: &[usize]) -> f64;

    /// All the clauses, as conditions on one table. Those that read another are left to PostgreSQL.
    fn clauses_on(&self, table: usize) -> Option<Clauses>;

    /// `None` if the two columns' stored values cannot be compared.
    fn comparator(&self, columns: [Column; 2]) -> Option<Comparator<'_>>;

    /// If a clause equates a table's column with a list of constants, as `VALUES` gives.
    fn listed(&self, position: usize) -> Option<Listed>;
}

#[derive(Clone, Copy)]
pub struct Listed {
    /// The place of the table in the range table, and the share of its filtered rows that have one
    /// of the list's values.
    pub table: usize,
    pub share: f64,
    /// The distinct values in the list.
    pub values: f64,
}

/// One way to make a join.
pub struct JoinStep<'a> {
    pub kind: JoinKind,
    /// The left side and the right side.
    pub sides: [JoinSide<'a>; 2],
    /// For each clause that decides which rows match: its two columns, if it only equates them.
    pub clauses: &'a [Option<[Column; 2]>],
    /// For each filter on an outer join's result: its column, if it is `column IS NULL`.
    pub filters: &'a [Option<Column>],
    pub effort: Effort,
    /// Whether counts of distinct values may be used, as equalities along no link need them.
    pub may_count_distinct: bool,
    pub surroundings: &'a dyn Surroundings,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinMethod {
    KeyClasses,
    Values,
}

pub struct JoinEstimate {
    pub rows: Estimate,
    /// In a semi or anti join: the share of the left side's rows with a match under all the clauses.
    pub matched: Option<f64>,
    pub method: JoinMethod,
    /// For each clause that the models have estimated.
    pub shares: Vec<ClauseShares>,
}

pub struct ClauseShares {
    pub position: usize,
    /// The share of all pairs of rows that pass it.
    pub of_pairs: f64,
    /// The share of the left side's rows that have a match.
    pub of_left_rows: f64,
}
