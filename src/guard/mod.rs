//! The guard: it lists the statements whose plans the models change, tries both plans on the
//! statements' own parameters, and keeps the better.
//!
//! | Part | Job |
//! |---|---|
//! | `choices` | What users have fixed with `code_choose` |
//! | `entry`, `table`, `file` | What is known of each statement, in shared memory and across a restart |
//! | `planning` | Chooses the side, before a statement is planned |
//! | `runs` | Counts a run, and decides whether to look at the other plan |
//! | `look` | Makes that plan, and for a trial runs it |
//! | `view` | `code_statements` |
//!
//! `code_verdict` says when a trial is due and what trials add up to, and `pg::execution` makes
//! them invisible. A slow statement under `code.guard = revert` goes like this:
//!
//! | Run | The plan | Afterwards |
//! |---|---|---|
//! | 1 | Carries its query, since this connection has not seen its query id | It was costly, so it gets an entry. PostgreSQL's plan is made, and differs |
//! | 2 | Carries its query, and counts its rows | PostgreSQL's plan is run, and does a tenth of the work. Every connection's cached plan is invalidated |
//! | 3 | Is PostgreSQL's | |

pub mod choices;
mod entry;
mod file;
mod look;
mod planning;
mod runs;
mod table;
pub mod view;

pub use planning::why_not_used;

use crate::pg::execution::GuardHandlers;
use crate::pg::shared_memory::{self, Callbacks};

pub const HANDLERS: GuardHandlers = GuardHandlers {
    submitted: planning::instructions,
    planned: planning::planned,
    counts_work: runs::counts_work,
    ran: runs::ran,
    cancelled: runs::cancelled,
};

/// Only while preloading.
pub fn reserve_memory() {
    shared_memory::install(Callbacks {
        request: table::request,
        start: || table::create(file::take()),
        stop: || file::save(&table::entries()),
    });
}
