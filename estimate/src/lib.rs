//! What trained models know of a query's relations. There is no PostgreSQL in this crate.
//!
//! A [`Relation`] is built from the bottom up, as the query is. Take
//! `SELECT u.city FROM users u JOIN posts p ON p.user_id = u.id WHERE u.tier = 1 GROUP BY 1`,
//! where `posts` has two partitions:
//!
//! ```text
//! Group by u.city
//! └─ Join on p.user_id = u.id
//!    ├─ Filter tier = 1 ─ Scan of users
//!    └─ Union
//!       ├─ Filter ─ Scan of posts_1
//!       └─ Filter ─ Scan of posts_2
//! ```
//!
//! A subquery is [`Relation::Derived`], made from the [`Output`] of its own query level.
//! Whatever no model knows, such as a function in `FROM`, is [`Relation::Opaque`], and has the rows
//! that PostgreSQL expects. Any relation answers the same three questions:
//!
//! | Question | Asked for |
//! |---|---|
//! | [`Relation::rows`] | Its size |
//! | [`Relation::distinct`] | The groups that some columns of one of its tables make |
//! | [`Relation::walk`] | How far a scan of one of its tables reads before a `LIMIT` is full |
//!
//! The last two, and joins, rest on a *spread*: how the rows that pass a filter are shared among
//! the bins of one column. A join weights that spread by the partners that each row finds.
//!
//! A [`Scan`] is itself a sum. Rows that came after training have small models of their own, and each
//! model is a [`Segment`]. A clause has a region in each, and their answers are added.
//!
//! Where a walk's length is in doubt, [`choice`] pairs it with a rival, and a [`Race`] gives the
//! two their turns.
//!
//! What the crate needs from the database comes in through traits and callbacks: a [`Table`] names
//! its columns, and PostgreSQL's own selectivities stand in where a model cannot know.
//! Every number that was chosen rather than derived is in [`tuning`].

mod amount;
mod axis;
mod by_class;
mod changed_rows;
pub mod choice;
mod condition;
mod derivation;
mod derived;
mod drift;
mod estimate;
mod factors;
mod filter;
mod group;
mod index_set;
mod join;
mod memo;
mod novelty;
mod order;
mod race;
mod reason;
mod regions;
mod relation;
mod scan;
mod scenario;
mod segment;
mod table;
pub mod tuning;
mod walk;

pub use amount::Amount;
pub use code_model::Precision;
pub use condition::{Bound, Clauses, Condition, FilterClause};
pub use derived::{
    Counts, Grouped, Measure, Origin, Output, SetOperation, combine, distinct_keys,
    membership_selectivity, recursion_rows,
};
pub use drift::Drift;
pub use estimate::Estimate;
pub use filter::Filter;
pub use group::{Computed, GroupKey, before_filter};
pub use index_set::IndexSet;
pub use join::{
    ClauseShares, Column, Effort, Equalities, Equality, HeavyRow, Join, JoinEstimate, JoinGraph,
    JoinKind, JoinMethod, JoinSide, JoinStep, Listed, Probe, SpecialJoin, Surroundings,
    has_bin_for_each_class, lookup_selectivity,
};
pub use memo::Memo;
pub use order::{Order, OrderKey};
pub use race::{Budgets, Lane, Race};
pub use reason::{Comparand, Reason};
pub use regions::Regions;
pub use relation::{Relation, Union};
pub use scan::{ColumnCounts, Scan, ScanOptions};
pub use scenario::Scenario;
pub use segment::{Learned, Members, Segment};
pub use table::{Agreement, ColumnNumber, Comparator, KeyColumn, Table};
pub use walk::{Walk, WalkQuestion};
