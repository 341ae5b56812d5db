//! The planner hooks, which hand the models' estimates to PostgreSQL.
//!
//! | Part | Job |
//! |---|---|
//! | `statement`, `level` | All the state of one planning, and of each of its query levels |
//! | `decision` | The record of what was decided, which `code_explain` prints |
//! | `describe/` | Reads core's structures, and builds the `Relation`s that `code-estimate` knows |
//! | `apply/` | The hooks themselves: the only code that writes to core |
//!
//! Take
//! `SELECT u.city, count(*) FROM users u JOIN posts p ON p.user_id = u.id WHERE u.tier = 1 GROUP BY 1`.
//! Core has no hook for an estimate, so each is put in at the first moment that a hook offers:
//!
//! | Core | Then we |
//! |---|---|
//! | Opens both tables | Note that they may have models |
//! | Sizes both, and builds the paths of `users` | Describe both, set their rows and their clauses' selectivities, and build the paths of `users` again |
//! | Builds the paths of `posts` | Cost its index probes for the keys that `users` really has |
//! | Sizes the join, and builds its first paths | Set its rows, and build those paths again |
//! | Reads the statistics of `city` to count the groups | Give it the cities of the users that survive the join |
//!
//! A subquery or a CTE is planned first, as a level of its own. The level above then describes its
//! result as one more relation.
//!
//! Under a `LIMIT`, the level's last paths are also charged for how far they have to read. Where
//! that is in doubt, two of them are put under a hedge.

mod apply;
mod decision;
mod describe;
mod level;
mod statement;

pub use apply::HANDLERS;
pub use decision::{Decision, Grouping, ScanDecision, ScanOutcome, WalkDecision};
pub use describe::table::ModelledTable;
pub use statement::{Request, ShortQueries};
