//! Background workers: starting them, their transactions, and giving way to others.

use std::ptr::{null, null_mut};
use std::time::Duration;

use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys::{self, Oid};

use super::erased;
use super::memory::Scratch;
use super::relation::{Lock, Relation};
use super::sys_scan::SysScan;
use super::{datum, interrupts, session, text};

const RESTART_DELAY: Duration = Duration::from_secs(10);

/// Exports `symbol` as a background worker's entry point, which calls `function` with its argument.
macro_rules! worker_entry {
    ($symbol:ident => $function:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(argument: pgrx::pg_sys::Datum) {
            let argument = pgrx::pg_sys::Oid::from(argument.value() as u32);
            // SAFETY: only the postmaster's child calls it, on its main thread.
            unsafe { $crate::pg::errors::guard(|| $function(argument)) }
        }
    };
}
pub(crate) use worker_entry;

fn describe(name: &str, symbol: &str) -> BackgroundWorkerBuilder {
    (BackgroundWorkerBuilder::new(name)
        .set_library("code")
        .set_function(symbol))
    .enable_spi_access()
    .set_start_time(BgWorkerStartTime::RecoveryFinished)
}

/// Registers a worker that runs as long as the server does. Only while preloading.
pub fn register(name: &str, symbol: &str) {
    describe(name, symbol)
        .set_restart_time(Some(RESTART_DELAY))
        .load();
}

/// Starts a worker for `database` and waits for its end. Returns false if no slot was free.
pub fn run_and_wait(name: &str, symbol: &str, database: Oid) -> bool {
    // SAFETY: it is set once, at start.
    let own_pid = unsafe { pg_sys::MyProcPid };
    let builder = describe(name, symbol)
        .set_argument(Some(database.into()))
        .set_notify_pid(own_pid);
    let mut worker: pg_sys::BackgroundWorker = (&builder).into();
    let mut handle = null_mut();
    // SAFETY: the handle is set if registration succeeds, and is ours to free.
    unsafe {
        let is_registered = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
        if is_registered {
            pg_sys::WaitForBackgroundWorkerShutdown(handle);
            pg_sys::pfree(handle.cast());
        }
        is_registered
    }
}

/// Takes signals as an ordinary backend does, and connects to a database or to none.
pub fn connect(database: Option<Oid>) {
    unsafe extern "C-unwind" {
        fn die(signal: libc::c_int);
        fn SignalHandlerForConfigReload(signal: libc::c_int);
    }
    // SAFETY: the handlers are core's own, and this is a new worker's documented sequence.
    unsafe {
        libc::signal(libc::SIGTERM, die as *const () as libc::sighandler_t);
        libc::signal(
            libc::SIGHUP,
            SignalHandlerForConfigReload as *const () as libc::sighandler_t,
        );
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(
            database.unwrap_or(Oid::INVALID),
            Oid::INVALID,
            0,
        );
    }
}

/// Sleeps for `duration` or until woken, and rereads the configuration if asked to.
pub fn sleep(duration: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: the latch is this process's own, and a signal handler sets the flag.
    unsafe {
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as i32,
            duration.as_millis() as _,
            pg_sys::PG_WAIT_EXTENSION,
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        interrupts::check();
        if (&raw mut pg_sys::ConfigReloadPending).replace(0) != 0 {
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Runs `work` in a transaction of its own, shown as `activity`. An error ends the worker.
pub fn transaction<R>(activity: &str, work: impl FnOnce() -> R) -> R {
    erased::once(work, |work| run_in_transaction(activity, work))
}

fn run_in_transaction(activity: &str, work: &mut dyn FnMut()) {
    // SAFETY: this is worker_spi's sequence.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        // The database's defaults are for its users.
        pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
        pg_sys::XactReadOnly = false;
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::pgstat_report_activity(
            pg_sys::BackendState::STATE_RUNNING,
            text::to_server(activity).as_ptr(),
        );
        work();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, null());
    }
}

/// The cost, as VACUUM counts it, of the pages that this backend has read so far.
pub fn vacuum_cost() -> f64 {
    // SAFETY: only this thread writes these counters and settings.
    unsafe {
        let usage = pg_sys::pgBufferUsage;
        usage.shared_blks_hit as f64 * f64::from(pg_sys::VacuumCostPageHit)
            + usage.shared_blks_read as f64 * f64::from(pg_sys::VacuumCostPageMiss)
    }
}

/// The databases that accept connections, other than templates.
pub fn databases() -> Vec<Oid> {
    let catalog = Relation::catalog(pg_sys::DatabaseRelationId);
    let mut scan = SysScan::new(&catalog, Oid::INVALID, None);
    let mut databases = Vec::new();
    while let Some(row) = scan.next() {
        // SAFETY: the row is pg_database's.
        let database = unsafe { row.fixed_part::<pg_sys::FormData_pg_database>() };
        // A limit of -2 marks a database whose DROP was interrupted.
        if database.datallowconn && !database.datistemplate && database.datconnlimit != -2 {
            databases.push(database.oid);
        }
    }
    databases
}

/// Whether another backend waits for a lock because of this one. `LockHasWaiters` cannot tell: it
/// crashes on a weak lock, which is not in the shared table.
pub fn is_blocking_others() -> bool {
    // SAFETY: the array of processes lasts as long as the server, and a racing read of one only
    // decides whether to ask. pg_blocking_pids takes any integer and returns an array of them.
    Scratch::new().run(|| unsafe {
        let all = pg_sys::ProcGlobal;
        let processes = (0..(*all).allProcCount as usize).map(|index| (*all).allProcs.add(index));
        let mut waiting =
            processes.filter(|&p| !(&raw const (*p).waitLock).read_volatile().is_null());
        waiting.any(|process| {
            let pid = (&raw const (*process).pid).read_volatile();
            let blockers = pg_sys::OidFunctionCall1Coll(
                pg_sys::F_PG_BLOCKING_PIDS.into(),
                Oid::INVALID,
                pid.into(),
            );
            let (_, blockers) = datum::elements(blockers);
            blockers.contains(&Some(pg_sys::MyProcPid.into()))
        })
    })
}

/// Whether someone is dropping, renaming or copying this database, and waits for us to leave.
pub fn is_database_wanted() -> bool {
    let tag = pg_sys::LOCKTAG {
        locktag_field1: 0,
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: session::database().to_u32(),
        locktag_field4: 0,
        locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
    };
    // SAFETY: the tag is LockSharedObject's, and a lock that is granted is released.
    unsafe {
        let result = pg_sys::LockAcquire(&tag, Lock::Write as i32, false, true);
        let is_free = result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        !(is_free && pg_sys::LockRelease(&tag, Lock::Write as i32, false))
    }
}
