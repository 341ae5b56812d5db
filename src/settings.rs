use std::ffi::CStr;

use code_verdict::{Mode, Side};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::session;
use crate::pg::switch::{self, Selector, define_switch};

const MAX_THREADS: i32 = 64;
pub const MIN_TRAIN_MEMORY: usize = 1 << 20;

pub static ENABLE: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_LIMITS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_HEDGING: GucSetting<bool> = GucSetting::<bool>::new(true);
static DEBUG_HEDGE_BUDGET: GucSetting<i32> = GucSetting::<i32>::new(0);
pub static ENABLE_JOINS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_GROUPS: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_SUBQUERIES: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static ENABLE_PROBE_DISCOUNT: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static READ_ROWS: GucSetting<i32> = GucSetting::<i32>::new(20_000_000);
pub static AUTO_TRAIN: GucSetting<bool> = GucSetting::<bool>::new(false);
static AUTO_TRAIN_SIZE: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
pub static AUTO_REFRESH: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static REFRESH_THRESHOLD: GucSetting<i32> = GucSetting::<i32>::new(50);
pub static REFRESH_SCALE_FACTOR: GucSetting<f64> = GucSetting::<f64>::new(0.1);
pub static STALE_FRACTION: GucSetting<f64> = GucSetting::<f64>::new(0.25);
/// Only the extension's script reads it.
static ALLOW_PUBLICATION: GucSetting<bool> = GucSetting::<bool>::new(false);
static TRAIN_MEMORY: GucSetting<i32> = GucSetting::<i32>::new(1 << 20);
static TRAIN_THREADS: GucSetting<i32> = GucSetting::<i32>::new(0);

static GUARD: GucSetting<Guard> = GucSetting::<Guard>::new(Guard::Off);
pub static TRIAL_SHARE: GucSetting<f64> = GucSetting::<f64>::new(0.01);
pub static COSTLY_MS: GucSetting<f64> = GucSetting::<f64>::new(1.0);
pub static MAX_STATEMENTS: GucSetting<i32> = GucSetting::<i32>::new(1000);

#[derive(Clone, Copy, pgrx::PostgresGucEnum)]
enum Guard {
    #[name = c"off"]
    Off,
    #[name = c"observe"]
    Observe,
    #[name = c"prove"]
    Prove,
    #[name = c"revert"]
    Revert,
}

impl Selector for Guard {
    const NAME: &'static CStr = c"code.guard";

    fn setting() -> &'static GucSetting<Self> {
        &GUARD
    }
}

#[inline]
pub fn guard() -> Mode {
    match GUARD.get() {
        Guard::Off => Mode::Off,
        Guard::Observe => Mode::Observe,
        Guard::Prove => Mode::Prove,
        Guard::Revert => Mode::Revert,
    }
}

/// Whose plan a statement gets if neither a user nor a trial has chosen.
#[inline]
pub fn default_side() -> Side {
    if !ENABLE.get() {
        return Side::Postgres;
    }
    guard().plan(None, None).0
}

/// Runs `work` with that as the default side.
pub fn with_plans_of<R>(side: Side, work: impl FnOnce() -> R) -> R {
    let enable = if side == Side::Code { c"on" } else { c"off" };
    session::with_settings(&[(c"code.enable", enable), (Guard::NAME, c"off")], work)
}

pub fn forced_hedge_budget() -> Option<u64> {
    let budget = DEBUG_HEDGE_BUDGET.get() as u64;
    (budget > 0).then_some(budget)
}

pub fn train_memory_bytes() -> usize {
    TRAIN_MEMORY.get() as usize * 1024
}

pub fn auto_train_bytes() -> usize {
    AUTO_TRAIN_SIZE.get() as usize * 1024
}

pub fn has_chosen_threads() -> bool {
    TRAIN_THREADS.get() > 0
}

pub fn train_threads() -> usize {
    match TRAIN_THREADS.get() {
        0 => (session::maintenance_workers() + 1).min(MAX_THREADS as usize),
        threads => threads as usize,
    }
}

pub fn define() {
    define_switch!(
        ENABLE,
        c"code.enable",
        c"Lets the planner use trained models.",
        c"When off, the planner behaves exactly as without the extension.",
    );
    let when_off = c"When off, that is left to PostgreSQL.";
    define_switch!(
        ENABLE_LIMITS,
        c"code.enable_limits",
        c"Costs plans that stop early by where the rows lie.",
        when_off,
    );
    define_switch!(
        ENABLE_HEDGING,
        c"code.enable_hedging",
        c"Runs a plan that stops early beside its rival.",
        c"When off, one of the two is chosen in advance.",
    );
    GucRegistry::define_int_guc(
        c"code.debug_hedge_budget",
        c"Hedges wherever that is possible, with this budget.",
        c"This is for testing. 0 leaves both to the planner.",
        &DEBUG_HEDGE_BUDGET,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    define_switch!(
        ENABLE_JOINS,
        c"code.enable_joins",
        c"Estimates the sizes of joins.",
        when_off,
    );
    define_switch!(
        ENABLE_GROUPS,
        c"code.enable_groups",
        c"Estimates counts of distinct values.",
        when_off,
    );
    define_switch!(
        ENABLE_SUBQUERIES,
        c"code.enable_subqueries",
        c"Estimates through subqueries, CTEs, windows and set operations.",
        when_off,
    );
    define_switch!(
        ENABLE_PROBE_DISCOUNT,
        c"code.enable_probe_discount",
        c"Charges index probes along a link for cached pages.",
        c"When off, they pay the full page costs.",
    );
    GucRegistry::define_int_guc(
        c"code.read_rows",
        c"Sets the most rows that a training reads unasked.",
        c"A larger table is sampled by pages.",
        &READ_ROWS,
        1,
        i32::MAX,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"code.auto_train",
        c"Trains the tables that would gain, in the background.",
        c"This needs the library in shared_preload_libraries.",
        &AUTO_TRAIN,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"code.auto_train_size",
        c"Sets the most that background training stores in one database.",
        c"Models that users train do not count.",
        &AUTO_TRAIN_SIZE,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"code.train_memory",
        c"Sets the maximum memory for one training.",
        c"A table that needs more is sampled.",
        &TRAIN_MEMORY,
        (MIN_TRAIN_MEMORY >> 10) as i32,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"code.train_threads",
        c"Sets the number of threads for one training.",
        c"0 means max_parallel_maintenance_workers + 1.",
        &TRAIN_THREADS,
        0,
        MAX_THREADS,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"code.stale_fraction",
        c"Sets the fraction of mispredicted rows past which a model or a column is not used.",
        c"1 keeps every model in use, blended with PostgreSQL's estimate.",
        &STALE_FRACTION,
        0.0,
        1.0,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"code.auto_refresh",
        c"Refreshes stale models in the background.",
        c"This needs the library in shared_preload_libraries.",
        &AUTO_REFRESH,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_int_guc(
        c"code.refresh_threshold",
        c"Sets the minimum number of changed rows before a background refresh.",
        c"It is added to code.refresh_scale_factor times the table's rows.",
        &REFRESH_THRESHOLD,
        0,
        i32::MAX,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"code.refresh_scale_factor",
        c"Sets the fraction of changed rows before a background refresh.",
        c"A model that is no longer used is refreshed regardless.",
        &REFRESH_SCALE_FACTOR,
        0.0,
        1.0,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"code.allow_publication",
        c"Lets the extension be created beside a publication of all tables.",
        c"Each subscriber then needs the extension too.",
        &ALLOW_PUBLICATION,
        GucContext::Suset,
        GucFlags::default(),
    );
    define_for_guard();
}

fn define_for_guard() {
    switch::define_selector::<Guard>(
        c"Sets which plan runs, and whether the other is tried.",
        c"observe changes no plan, prove adopts one that has won, and revert drops one that has lost.",
    );
    GucRegistry::define_float_guc(
        c"code.trial_share",
        c"Sets the most that trials add to the time of statements.",
        c"Each statement's first few trials come on top. 0 allows none at all.",
        &TRIAL_SHARE,
        0.0,
        1.0,
        GucContext::Suset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"code.costly_time",
        c"Sets the time from which a run counts as costly.",
        c"Only such a run brings its statement into code_statements, or is followed by a trial.",
        &COSTLY_MS,
        0.0,
        i32::MAX.into(),
        GucContext::Suset,
        GucFlags::UNIT_MS,
    );
    // Core refuses to define such a setting at any later time.
    if session::is_preloading() {
        GucRegistry::define_int_guc(
            c"code.max_statements",
            c"Sets the number of statements that code_statements holds.",
            c"Each takes about 12kB of shared memory.",
            &MAX_STATEMENTS,
            16,
            100_000,
            GucContext::Postmaster,
            GucFlags::default(),
        );
    }
}
