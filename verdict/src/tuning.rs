//! Every number that steers a trial or a verdict, with what doubling it would do.

// One trial

/// The other plan is stopped after this many times the statement's own time. The rest of the
/// promised 1.5 is for stopping it. Doubled, so is the price of a trial, and its verdict is the same.
pub const TIME_ALLOWED: f64 = 1.3;
/// Plans tie unless one does this many times the other's work, and [`NEGLIGIBLE_WORK`] more.
/// Doubling either makes more trials ties.
pub const CLOSE: f64 = 1.125;
pub const NEGLIGIBLE_WORK: f64 = 1000.0;
/// Units of work differ in their time, so a plan that saves less than this factor must also be no
/// slower. Doubled, more trials depend on the clock.
pub const CLEAR: f64 = 3.0;
/// For runs whose work was not counted. Doubled, so is the weight of a cancellation.
pub const WORK_PER_MS: f64 = 10_000.0;

// How many

/// A statement's runs are sorted into bands by their time, each this many times the one before, so
/// that the rare slow ones get trials too. Doubled, fewer first trials are free, and each speaks for
/// runs that are less alike.
pub const BAND_RATIO: f64 = 4.0;
/// The trials of a band that need no saved time, and those if each plan has won some. Doubling
/// either makes verdicts surer sooner, and a new statement dearer.
pub const FIRST_TRIALS: f64 = 3.0;
pub const FIRST_TRIALS_IF_MIXED: f64 = 24.0;
/// Runs that take under this share of a plan's time cannot change the verdict, and get no trial.
/// Doubled, a rare slow run must be twice as slow to get one.
pub const WORTH_A_TRIAL: f64 = 0.1;
/// What it adds to a run's time to count its work. Doubled, trials are rarer for a statement that
/// is seldom costly.
pub const COUNTING_OVERHEAD: f64 = 0.1;
/// Older trials of a band fade, so that about this many count. Doubled, a change shows later.
pub const REMEMBERED_TRIALS: f64 = 64.0;
/// A retraining grants the first trials anew, but each time after twice as many calls, up to this
/// many, since a busy table is retrained often. Doubled, such trials take half the time.
pub const MAX_CALLS_BETWEEN_RETRIALS: u64 = 512;

// Verdicts

/// Unless a plan loses every time, its waste is spread over at least so many calls, and counts in
/// full only once [`ENOUGH_LOSSES`] calls have had a part in it. Doubling either makes a verdict on a
/// mixed statement later and surer.
pub const ENOUGH_CALLS: f64 = 16.0;
pub const ENOUGH_LOSSES: f64 = 4.0;
/// One cancellation may be an impatient user's. Doubled, twice as many time out before a plan goes.
pub const ENOUGH_CANCELLATIONS: f64 = 2.0;
/// After so many calls in a row at over twice the mean time, a plan's earlier calls are forgotten.
/// Doubled, a plan that has turned bad runs twice as often.
pub const CALLS_OF_A_CHANGE: u32 = 8;
