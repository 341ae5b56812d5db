//! A subquery, a CTE or a set operation, as the query level above sees it.
//!
//! Its columns come from tables, so it is presented as a filter on each of those, with the table's
//! columns renamed to its own. Whatever works for a table then works for it. What differs is its rows
//! by key class. Take `(SELECT user_id, count(*) FROM posts GROUP BY 1 HAVING count(*) > 5)`:
//!
//! | Class of users | Users with posts | Posts | Groups of over 5 |
//! |---|---:|---:|---:|
//! | Prolific | 10 | 6,000 | 10 |
//! | Occasional | 400 | 1,200 | 40 |
//!
//! A join on `user_id` gets the last column, where the table would give it the middle one.
//!
//! | File | Holds |
//! |---|---|
//! | `cohort` | How rows are shared among groups of one mean size |
//! | `keys` | Any relation's rows by key class |
//! | `grouped` | The groups of a relation, and those that `HAVING` or a rank keeps |
//! | `output` | One query level's result, and the filters of the level above on it |
//! | `combined` | `UNION`, `INTERSECT` and `EXCEPT` |
//! | `renamed` | A table under a result's column numbers |
//! | `recursion` | The steps of a recursive CTE |

mod cohort;
mod combined;
mod grouped;
mod keys;
mod output;
mod recursion;
mod renamed;

pub use cohort::{Counts, Measure};
pub use combined::{SetOperation, combine};
pub use grouped::Grouped;
pub use keys::{distinct_keys, membership_selectivity};
pub use output::{Origin, Output};
pub use recursion::recursion_rows;
