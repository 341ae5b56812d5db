//! The sizes of joins.
//!
//! # Along a link
//!
//! A join's size is a sum over its keys. Training has parted the keys of each link into classes
//! that behave alike, so the sum runs over classes instead:
//!
//! ```text
//! rows = Σ  left rows in the class × right rows in the class ÷ keys in the class
//! ```
//!
//! The tables whose keys the query makes equal meet at a *junction*. A table with two keys belongs
//! to two junctions, so tables and junctions form a graph:
//!
//! ```text
//! users ─(user id)─ posts ─(post id)─ comments
//!            │
//!          badges
//! ```
//!
//! To join `users` with `posts ⋈ comments`, we need the rows of `posts ⋈ comments` by the class of
//! their user. They come from the far end inwards: `comments` gives its rows by post class; divided
//! by the posts in each class, that is each post's *fanout*; and the model of `posts` spreads its
//! rows over user classes, with each row weighted by its fanout. A cycle is broken first, to leave
//! a tree.
//!
//! | File | Holds |
//! |---|---|
//! | `shape` | What the query says: equalities, and kinds of join |
//! | `key` | One table's key as a column of classes |
//! | `agreement` | Columns beside the key that joined rows have in common, such as their tenant |
//! | `graph` | The tables and junctions of a query level |
//! | `tree` | Passing rows by class along a tree of tables |
//! | `step`, `size` | What is asked about one join, and its rows from its two sides |
//! | `joined` | The result, as a relation |
//! | `probe`, `lookup` | The rows found for one key, by a nested loop or a scalar subquery |
//!
//! # Along no link
//!
//! `unlinked` compares the two columns' values, or their counts of distinct values.

mod agreement;
mod graph;
mod joined;
mod key;
mod lookup;
mod probe;
mod shape;
mod size;
mod step;
mod tree;
mod unlinked;

pub use graph::{HeavyRow, JoinGraph};
pub use joined::Join;
pub(crate) use key::Key;
pub use key::has_bin_for_each_class;
pub use lookup::lookup_selectivity;
pub use probe::Probe;
pub use shape::{Column, Equalities, Equality, JoinKind, SpecialJoin};
pub use step::{
    ClauseShares, Effort, JoinEstimate, JoinMethod, JoinSide, JoinStep, Listed, Surroundings,
};
