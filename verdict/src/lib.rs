//! Decides, from a statement's own runs, whether the models' plan or PostgreSQL's is the better.
//!
//! Runs cannot be compared with each other, since one statement is quick for one tenant and slow
//! for the next. So now and then a costly run is followed by a *trial*: the other plan is run for
//! the same parameters, and stopped once it has had about the same time.
//!
//! A trial therefore shows how much the plan in use *wastes*, and never how much the other would.
//! That shows only while the other is in use. Take a page for which nine calls in ten ask for a
//! small tenant:
//!
//! | Work | Small tenant | Large tenant | Waste per call |
//! |---|---|---|---|
//! | The models' plan | 1,000 | 300,000 | 29,900 |
//! | PostgreSQL's plan | 100,000 | 1,000 | 89,100 |
//!
//! Under `revert`, the large tenant's trials show that the models' plan wastes most of its work.
//! Nothing is known against PostgreSQL's, so that gets its turn. Now the small tenants' trials show
//! a greater waste, and the models' plan comes back. Both figures are kept, so it stays.
//!
//! | File | Job |
//! |---|---|
//! | `side` | The two plans, and who chooses between them |
//! | `trial` | What one trial shows |
//! | `ledger` | What one plan's runs have cost, and wasted |
//! | `schedule` | Keeps trials within their share of the time |
//! | `case` | All that is known of one statement, and the verdict |
//! | `tuning` | The numbers |

mod case;
mod ledger;
mod schedule;
mod side;
mod trial;
pub mod tuning;

pub use case::{Case, Look, Rules, Score};
pub use side::{Chooser, Mode, PerSide, Side};
pub use trial::{Ending, Run, Trial};
