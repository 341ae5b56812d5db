//! Watches statements run, and runs a statement again where nobody sees it.
//!
//! | Part | Job |
//! |---|---|
//! | `mark` | What a plan carries from the planner to the executor: whose it is, and its query |
//! | `hooks` | The executor's hooks, and the part of `planner_hook` that chooses a side |
//! | `finished` | A statement's run, once it has given its rows |
//! | `aside`, `deadline` | A subtransaction that leaves no trace, and is stopped on time |
//! | `rerun` | Plans, explains and runs a statement in there |
//! | `effects` | Finds the calls that a rollback would not undo |
//! | `statement_text` | A statement's text, without its constants |
//! | `label` | Has `EXPLAIN` say that a plan is the models' |

mod aside;
mod deadline;
mod effects;
mod finished;
mod hooks;
mod label;
mod mark;
mod rerun;
mod statement_text;

pub use aside::{Aside, Manner};
pub use finished::{Finished, Obstacle};
pub use hooks::{GuardHandlers, Instructions, Submitted};
pub(super) use hooks::{install, plan};
pub use mark::{replan_everywhere, replan_here};
pub use rerun::{Measured, Rerun};
