//! The hooks by which the guard chooses a statement's side, and sees it run.
//!
//! A plan without a mark passes straight through. As in [`crate::pg::hooks`], a hook's own frame has
//! nothing to drop.

use std::ffi::{c_char, c_int};
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::time::Instant;

use code_verdict::Side;
use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, Query, QueryDesc, ScanDirection};

use super::aside::Aside;
use super::finished::Finished;
use super::mark::{self, Mark, Parameters};
use super::{label, rerun};
use crate::pg::compat::{self, executor};
use crate::pg::errors::{self, guard};
use crate::pg::plan_cache::Prepared;
use crate::pg::planner::{Planned, Planning};
use crate::pg::{inheritance, list, security, work};

pub struct GuardHandlers {
    pub submitted: fn(Submitted) -> Instructions,
    /// The plan is made. Returns whether its runs are to be watched, even if no model has served it.
    pub planned: fn(Planned, Instructions) -> bool,
    /// Whether to count the rows of this query id's next run. It may not call PostgreSQL.
    pub counts_work: fn(i64) -> bool,
    pub ran: fn(&Finished),
    /// The error is on its way to the client, so this may read no catalog.
    pub cancelled: fn(&Finished),
}

/// A query that is about to be planned.
#[derive(Clone, Copy)]
pub struct Submitted<'h>(&'h Query);

impl Submitted<'_> {
    /// 0 if it has none.
    pub fn query_id(self) -> i64 {
        compat::query_id(self.0)
    }

    /// False only if it is sure to scan no table that passes `test`.
    pub fn may_scan(self, test: impl Fn(Oid) -> bool) -> bool {
        use pg_sys::RTEKind::{RTE_FUNCTION, RTE_RELATION, RTE_SUBQUERY};
        let query = self.0;
        let is_insert = query.commandType == pg_sys::CmdType::CMD_INSERT;
        // SAFETY: the list holds entries.
        let entries = unsafe { list::pointers::<pg_sys::RangeTblEntry>(query.rtable).map(|e| &*e) };
        let may_scan = |entry: &pg_sys::RangeTblEntry| match entry.rtekind {
            RTE_RELATION if is_insert => false,
            RTE_RELATION => test(entry.relid) || inheritance::may_have_children(entry.relid),
            // A function may be inlined.
            RTE_SUBQUERY | RTE_FUNCTION => true,
            _ => false,
        };
        query.hasSubLinks || !query.cteList.is_null() || entries.into_iter().any(may_scan)
    }
}

/// How a query is to be planned.
#[derive(Clone, Copy)]
pub struct Instructions {
    pub side: Side,
    /// Whether the guard wants to see the plan even if no model serves it.
    pub is_watched: bool,
    /// The plan is to carry the query, so that the other side's plan can be made after a run.
    pub keeps_query: bool,
}

impl Instructions {
    pub fn unwatched(side: Side) -> Self {
        Self {
            side,
            is_watched: false,
            keeps_query: false,
        }
    }
}

struct Installed {
    handlers: GuardHandlers,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("hooks are set after this is")
}

pub fn install(handlers: GuardHandlers) {
    label::define();
    // SAFETY: this runs once, while the library loads, and the library is never unloaded.
    unsafe {
        INSTALLED.get_or_init(|| Installed {
            handlers,
            start: pg_sys::ExecutorStart_hook,
            run: pg_sys::ExecutorRun_hook,
            finish: pg_sys::ExecutorFinish_hook,
        });
        pg_sys::ExecutorStart_hook = Some(start);
        pg_sys::ExecutorRun_hook = Some(executor::run_hook::<Watched>);
        pg_sys::ExecutorFinish_hook = Some(finish);
    }
}

/// Has `planner` make the plan of the side that is due, and marks that plan.
///
/// # Safety
/// The arguments are those of a running `planner_hook`, whose frames have nothing to drop.
#[inline]
pub unsafe fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    values: ParamListInfo,
    planner: impl FnOnce() -> *mut PlannedStmt,
) -> *mut PlannedStmt {
    let handlers = &installed().handlers;
    // SAFETY: the caller vouches for the arguments and the frames.
    unsafe {
        let (instructions, kept) = guard(|| {
            let instructions = match rerun::take_wanted_side(text) {
                Some(side) => Instructions::unwatched(side),
                None => (handlers.submitted)(Submitted(&*query)),
            };
            let copy = || pg_sys::copyObjectImpl(query.cast()).cast();
            (
                instructions,
                instructions.keeps_query.then(copy).unwrap_or(null_mut()),
            )
        });
        let planning = Planning {
            side: Some(instructions.side),
            is_for_cursor: options as u32 & pg_sys::CURSOR_OPT_FAST_PLAN != 0,
            is_served: false,
        };
        let mut planned = null_mut();
        let is_served = planning.during(|| planned = planner()).is_served;
        if !is_served && !instructions.is_watched {
            return planned;
        }
        guard(|| {
            if !(handlers.planned)(Planned::new(planned), instructions) && !is_served {
                return;
            }
            let parameters = if !values.is_null() {
                Parameters::Bound
            } else if instructions.keeps_query && Prepared::awaiting_choice(text).is_some() {
                Parameters::OpenByCost
            } else {
                Parameters::Open
            };
            let mark = Mark {
                side: instructions.side,
                parameters,
                options: options as u16,
            };
            mark.attach(planned, kept);
        });
        planned
    }
}

/// The mark, if this run is the user's own and has a query id.
///
/// # Safety
/// `descriptor` is the executor's.
#[inline]
unsafe fn watched_mark(descriptor: *mut QueryDesc) -> Option<Mark> {
    // SAFETY: the caller vouches for it.
    unsafe {
        let plan = (*descriptor).plannedstmt;
        Mark::of(plan).filter(|_| compat::query_id_of_plan(plan) != 0 && !Aside::is_open())
    }
}

/// # Safety
/// `descriptor` is the executor's.
unsafe fn set_label(descriptor: *mut QueryDesc) {
    // SAFETY: the caller vouches for it.
    let mark = unsafe { Mark::of((*descriptor).plannedstmt) };
    label::set(mark.is_some_and(|mark| mark.side == Side::Code));
}

unsafe extern "C-unwind" fn start(descriptor: *mut QueryDesc, flags: c_int) {
    let Installed {
        handlers, start, ..
    } = installed();
    // SAFETY: the arguments are the executor's.
    unsafe {
        let plan = (*descriptor).plannedstmt;
        let counts_work = watched_mark(descriptor).is_some()
            && flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0
            && mark::carried_query(plan).is_some()
            && (handlers.counts_work)(compat::query_id_of_plan(plan));
        if counts_work {
            (*descriptor).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as c_int;
        }
        start.unwrap_or(executor::standard_ExecutorStart)(descriptor, flags);
        if counts_work {
            work::count_buffers((*descriptor).planstate);
        }
        set_label(descriptor);
    }
}

/// `EXPLAIN ANALYZE` and auto_explain print a plan next, and a function may have run another since.
unsafe extern "C-unwind" fn finish(descriptor: *mut QueryDesc) {
    // SAFETY: the argument is the executor's.
    unsafe {
        (installed().finish).unwrap_or(executor::standard_ExecutorFinish)(descriptor);
        set_label(descriptor);
    }
}

/// A trial would add to the time that `EXPLAIN ANALYZE` prints.
///
/// # Safety
/// `descriptor` is the executor's.
unsafe fn is_explained(descriptor: *mut QueryDesc) -> bool {
    // SAFETY: the portal is null or running, and the descriptor has a destination.
    unsafe {
        let discards_rows = (*(*descriptor).dest).mydest == pg_sys::CommandDest::DestNone
            && (*descriptor).operation == pg_sys::CmdType::CMD_SELECT;
        discards_rows
            || (pg_sys::ActivePortal.as_ref())
                .is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_EXPLAIN)
    }
}

struct Watched;

impl executor::RunHook for Watched {
    fn previous() -> pg_sys::ExecutorRun_hook_type {
        installed().run
    }

    /// The other plan is looked at here, and not in `ExecutorEnd`, which for a portal may come only
    /// with the next statement or the commit. A cursor's later fetches are not watched.
    #[inline]
    unsafe fn run(
        descriptor: *mut QueryDesc,
        direction: ScanDirection::Type,
        wanted_rows: u64,
        run: impl FnOnce(),
    ) {
        // SAFETY: the arguments are the executor's, and no frame has anything to drop.
        unsafe {
            let is_first_fetch =
                !(*descriptor).already_executed && direction == ScanDirection::ForwardScanDirection;
            let mark = watched_mark(descriptor);
            let Some(mark) = mark.filter(|_| is_first_fetch && !is_explained(descriptor)) else {
                return run();
            };
            let (began_at, user) = (Instant::now(), security::current_user());
            let finished = || Finished {
                descriptor,
                mark,
                wanted_rows,
                user,
                ms: 1e3 * began_at.elapsed().as_secs_f64(),
                _hook: PhantomData,
            };
            let handlers = &installed().handlers;
            errors::watch(run, || {
                if errors::is_cancellation() {
                    // The user's error must get through, whatever happens here.
                    let _ = std::panic::catch_unwind(|| (handlers.cancelled)(&finished()));
                }
            });
            guard(|| (handlers.ran)(&finished()));
        }
    }
}
