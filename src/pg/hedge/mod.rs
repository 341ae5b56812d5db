//! `Custom Scan (Hedge)`: a plan node that races two plans for the same rows.
//!
//! ```text
//! Custom Scan (Hedge)
//! ├─ Limit ─ Index Scan using posts_pkey, Filter: author = 7      the walk
//! └─ Limit ─ Sort ─ Index Scan using posts_author_idx             its rival
//! ```
//!
//! The plans take turns, and their rows are held back. The first to have all the wanted rows wins:
//! its rows are given, any further ones come from it too, and the other's are thrown away.
//!
//! PostgreSQL cannot pause a plan, and a scan may reject a million rows in one call. So each node
//! gets a *meter*, which counts its work and ends the turn from inside that call. Ending a turn by
//! reporting "no more rows" would make an anti join or an aggregate invent a row. Instead the meter
//! jumps out of the plan, as an error does, and no node ever sees a false end of its input. Then:
//!
//! | The plan is stopped under | At its next turn |
//! |---|---|
//! | Only nodes that keep their place in their state, such as nested loops | It is simply called again |
//! | A node that keeps its place on the stack, such as a sort that is reading | It has not jumped, but has run the other plan's turn from inside the meter, and now returns |
//! | The same, while the other plan is waiting in that way | It starts again |
//!
//! | Part | Job |
//! |---|---|
//! | `path`, `terms` | Make the plan node, with what the planner has decided |
//! | `node` | The executor's callbacks, and `EXPLAIN` |
//! | `turns` | Runs the race. `code_estimate::Race` says how long each turn is |
//! | `runner` | One of the two plans |
//! | `meter` | Counts a plan's work |
//! | `stop` | All that is assumed about the insides of core's nodes |
//! | `held_rows` | The rows that are held back |
//!
//! # Safety
//! Errors and the meters' jumps pass through this module's frames. So those own nothing that must
//! be dropped, all memory is the query's, and core is called through `raw`. A turn can run inside
//! another, so the state is reached through pointers, and never borrowed across a call into a plan.

mod held_rows;
mod meter;
mod node;
mod path;
mod raw;
mod runner;
mod stop;
mod terms;
mod turns;

pub(super) use path::{create_path, is_hedge, is_hedge_plan, register};
pub(super) use terms::{Counting, Terms};
