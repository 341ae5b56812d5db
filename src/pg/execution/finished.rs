//! A statement whose plan has a mark, just after it has run.

use std::ffi::CStr;
use std::marker::PhantomData;

use code_verdict::{Run, Side};
use pgrx::pg_sys::{self, CommandDest, Oid, PlannedStmt, QueryDesc};
use serde::{Deserialize, Serialize};

use super::aside::Aside;
use super::mark::{self, Mark, Parameters};
use super::rerun::{Plan, Rerun};
use super::statement_text;
use crate::pg::planner::Planned;
use crate::pg::work::{self, Counters};
use crate::pg::{compat, transaction};

/// Why a statement cannot be run a second time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    Writes,
    LocksRows,
    CallsVolatileFunction,
    ReadsForeignTable,
    Serializable,
    FetchedInParts,
}

impl Obstacle {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Writes => "it writes",
            Self::LocksRows => "it locks rows",
            Self::CallsVolatileFunction => "it calls a volatile function",
            Self::ReadsForeignTable => "it reads a foreign table",
            Self::Serializable => "it runs in a serializable transaction",
            Self::FetchedInParts => "its rows are fetched in parts, through a cursor",
        }
    }

    /// As far as a plan shows it. It raises no error.
    pub fn of_plan(plan: Planned) -> Option<Self> {
        if plan.writes() {
            Some(Self::Writes)
        } else if plan.locks_rows() {
            Some(Self::LocksRows)
        } else if plan.reads_foreign_table() {
            Some(Self::ReadsForeignTable)
        } else {
            None
        }
    }
}

pub struct Finished<'h> {
    pub(super) descriptor: *mut QueryDesc,
    pub(super) mark: Mark,
    /// Or 0 for all.
    pub(super) wanted_rows: u64,
    pub ms: f64,
    /// When the run began. An error may have left a function's owner as the current user.
    pub user: Oid,
    pub(super) _hook: PhantomData<&'h QueryDesc>,
}

impl<'h> Finished<'h> {
    fn statement(&self) -> *mut PlannedStmt {
        // SAFETY: the descriptor is the executor's.
        unsafe { (*self.descriptor).plannedstmt }
    }

    pub fn planned(&self) -> Planned<'h> {
        // SAFETY: the plan outlasts the hook.
        unsafe { Planned::new(self.statement()) }
    }

    pub fn side(&self) -> Side {
        self.mark.side
    }

    fn source(&self) -> &'h CStr {
        // SAFETY: the descriptor is the executor's, and a text outlasts its statement.
        unsafe {
            let text = (*self.descriptor).sourceText;
            if text.is_null() {
                c""
            } else {
                CStr::from_ptr(text)
            }
        }
    }

    /// In the database's encoding. It raises no error.
    pub fn text(&self) -> &'h [u8] {
        // SAFETY: the plan was made from that text.
        &self.source().to_bytes()
            [unsafe { statement_text::bounds(self.statement(), self.source()) }]
    }

    /// `None` unless the plan carries its query.
    pub fn text_without_constants(&self, _: &Aside) -> Option<Vec<u8>> {
        // SAFETY: the plan has a mark, and was made from that query and text.
        unsafe {
            let query = mark::carried_query(self.statement())?;
            let bounds = statement_text::bounds(self.statement(), self.source());
            Some(statement_text::without_constants(
                query,
                self.source(),
                bounds,
            ))
        }
    }

    fn buffers(&self) -> Option<i64> {
        // SAFETY: the executor has started, and has not ended.
        unsafe { work::counted_buffers((*self.descriptor).planstate) }
    }

    /// Whether its work was counted.
    pub fn is_counted(&self) -> bool {
        self.buffers().is_some()
    }

    /// Its work means nothing without [`Finished::is_counted`].
    pub fn run(&self) -> Run {
        // SAFETY: the executor has not ended.
        let rows = unsafe { Counters::of((*self.descriptor).planstate).rows() };
        Run {
            work: rows + self.buffers().unwrap_or(0) as f64,
            ms: self.ms,
        }
    }

    /// All but a volatile function, which takes the query to find. It raises no error.
    pub fn obstacle(&self) -> Option<Obstacle> {
        // SAFETY: the descriptor is the executor's, and has a destination.
        let destination = unsafe { (*(*self.descriptor).dest).mydest };
        if [CommandDest::DestIntoRel, CommandDest::DestTransientRel].contains(&destination) {
            return Some(Obstacle::Writes);
        }
        if let Some(obstacle) = Obstacle::of_plan(self.planned()) {
            Some(obstacle)
        } else if transaction::is_serializable() {
            Some(Obstacle::Serializable)
        } else if self.may_go_on() {
            Some(Obstacle::FetchedInParts)
        } else {
            None
        }
    }

    /// A plan that starts sooner is no better, if the rest is fetched too. Without a portal, as for
    /// `SELECT INTO`, the first rows are all that is wanted. An SQL function fetches one row whether or
    /// not it will want more, so there it depends on whether more are expected.
    fn may_go_on(&self) -> bool {
        // SAFETY: the executor has started, and the portal is null or running.
        unsafe {
            let has_portal = (pg_sys::ActivePortal.as_ref())
                .is_some_and(|portal| portal.queryDesc == self.descriptor);
            let is_functions_set = (*(*self.descriptor).dest).mydest
                == CommandDest::DestSQLFunction
                && (*(*self.statement()).planTree).plan_rows > 1.0;
            self.wanted_rows > 0
                && (*(*self.descriptor).estate).es_processed >= self.wanted_rows
                && (has_portal || is_functions_set)
        }
    }

    /// For the other side's plan. `None` unless this plan carries its query.
    pub fn rerun(&self) -> Option<Rerun<'h>> {
        // SAFETY: the plan has a mark, and the descriptor's parts outlast the hook.
        unsafe {
            Some(Rerun {
                query: mark::carried_query(self.statement())?,
                text: self.source(),
                options: self.mark.options.into(),
                values: (*self.descriptor).params,
                // Where a generic plan would suffer, the models keep a statement on custom ones.
                is_custom: match self.mark.parameters {
                    Parameters::Bound => true,
                    Parameters::Open => false,
                    Parameters::OpenByCost => self.side() == Side::Postgres,
                },
                environment: (*self.descriptor).queryEnv,
                wanted_rows: self.wanted_rows,
            })
        }
    }

    /// The plan that has run, to be explained. `None` unless it carries its query.
    pub fn own_plan<'a>(&'a self, aside: &'a Aside) -> Option<Plan<'a>> {
        // SAFETY: it is a plan of that query, and outlasts `self`.
        Some(unsafe { self.rerun()?.with_plan(aside, self.statement()) })
    }

    pub fn query_id(&self) -> i64 {
        // SAFETY: the plan is valid.
        unsafe { compat::query_id_of_plan(self.statement()) }
    }
}
