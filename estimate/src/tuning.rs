//! Every number that steers an estimate or a cost, and was chosen rather than derived.
//!
//! Each says what it is for, and what doubling it would do. When a plan comes out wrong, find the
//! cause: a number that is nudged for one query fails the next. Limits on time and memory are not
//! here, but beside the code that they bound.

// Tables that have changed, or were sampled

/// A sampled model says nothing of a partition that gave it fewer rows, since its selectivities
/// would be off by over a tenth. Doubled, more small partitions are left to PostgreSQL.
pub const MIN_SAMPLED_ROWS: f64 = 100.0;
/// A column with more distinct values than this share of its rows gains more as the table grows.
/// It is ANALYZE's own rule. Doubled, fewer columns' counts follow the table's size.
pub const GROWS_WITH_TABLE: f64 = 0.1;
/// The rows that ANALYZE samples by default, which gives the noise in its statistics.
pub const ANALYZED_ROWS: f64 = 30_000.0;
/// A difference from those statistics counts beyond so many standard deviations of that noise.
/// Doubled, a change to a rare value is noticed later.
pub const ANALYZE_NOISE: f64 = 3.0;
/// Newer statistics overrule the model on a column if they differ from it by this factor. Below it,
/// the model's knowledge of the other columns is worth more. Doubled, a stale model is believed
/// longer.
pub const DRIFT_RATIO: f64 = 1.5;
/// They must also differ by this share of the rows, since PostgreSQL's guess for a rare value is
/// often off by any factor. Doubled, updates in place are noticed later.
pub const UNVERIFIED_DRIFT: f64 = 0.01;
/// A smaller difference counts too, if it is under this many times the share of rows seen to have
/// changed. Doubled, PostgreSQL's errors on rare values are more often taken for drift.
pub const EXPLAINED_BY_CHANGE: f64 = 4.0;
/// A sampled segment is taken to be like a more exact one, unless its count differs by so many standard
/// deviations. Doubled, a difference in the newest rows must be twice as great to count.
pub const SAMPLE_NOISE: f64 = 3.0;

/// The share of the changed rows that could hold a new combination, and none of the drift check's
/// 1,000 rows show it. Doubled, so are the estimates of combinations that were empty at training.
pub const UNNOTICED: f64 = 0.004;
/// The changed share is itself sampled, so it is taken to be at least this. Doubled, so are those
/// estimates on a table that has hardly changed.
pub const MIN_CHANGED: f64 = 0.025;
/// The share of a table's new rows that is taken to refer to keys at random, unless more is seen
/// to. Doubled, joins of a growing table move twice as fast towards PostgreSQL's estimate.
pub const STRAYING: f64 = 0.25;
/// A sampled column's values are taken to fill whole pages if the sample met under this share of
/// them, and yet met under [`CLUSTERED_SINGLETONS`] of those only once. Raising either gives an
/// absent value an average value's rows in more columns.
pub const CLUSTERED_DISTINCT: f64 = 0.9;
pub const CLUSTERED_SINGLETONS: f64 = 0.25;

// Groups

/// A grouped function is computed only if so many sampled rows pass the filter, since fewer
/// extrapolate badly. Doubled, more functions are taken to merge no values.
pub const MIN_COMPUTED_ROWS: f64 = 30.0;
/// It is computed on at most so many. Doubled, so is the time to plan such a query.
pub const MAX_COMPUTED_ROWS: usize = 1024;
/// So many of a segment's groups are looked for in the larger segments, if it has as many as they do.
/// Doubled, a table with segments takes longer to plan, and its new groups are counted more finely.
pub const SOUGHT_GROUPS: f64 = 64.0;

/// Subqueries and set operations that lie deeper within each other are left to PostgreSQL. Each takes
/// room on the stack. Doubled, so is the most that they take.
pub const MAX_NESTING: usize = 12;
/// How alike the groups are whose keys share a class, as the shape of a negative binomial. The
/// classes part keys by their rows, so this is well above the 1 of groups that have nothing in common.
/// Doubled, fewer groups are expected far from their class's mean size.
pub const LIKENESS_IN_CLASS: f64 = 4.0;
/// Where nothing tells large groups from small ones, a bound keeps at least this share of them. It is
/// core's guess for an equality. Doubled, so is the estimate of a search for rare duplicates.
pub const LEAST_GUESSED_GROUPS: f64 = 0.005;

// Joins

/// Partners per row that vary by less than this share among a table's rows are applied as their
/// mean, which saves a weighted spread. Doubled, planning is quicker and errs by up to 2% a link.
pub const FLAT: f64 = 0.01;
/// To bound planning time, only some joins account for correlation between a table's keys. A query
/// starts with so many weighted spreads for each key. Doubled, its first joins take longer to plan.
pub const FIRST_SPREADS_PER_KEY: f64 = 2.0;
/// Each join in the middle of the search earns so many more. Doubled, a large search takes longer,
/// and more of its joins are sized in full.
pub const SPREADS_PER_JOIN: f64 = 0.25;
/// No estimate is sure enough to say that a smaller share of the rows has no match. Doubled, so is
/// the size of an anti join that is expected to be empty.
pub const LEAST_UNMATCHED: f64 = 1e-4;
/// A key decides another column if that adds fewer combinations than this factor, which allows for
/// the error of two sampled counts. Doubled, equalities that do filter are ignored.
pub const MAX_IMPLIED: f64 = 1.5;
/// Two filters on a column that both tables carry are taken to be the same if their counts of values
/// are within this factor, since one table may lack some. Doubled, the join of a wide filter with a
/// narrow one can be off by that much more.
pub const ALIKE_VALUES: f64 = 1.5;
/// A referenced key with distinct values for this share of its rows is taken to be unique, since a
/// sampled count is rough. Raised, sampled models know less about their heavy keys.
pub const NEARLY_UNIQUE: f64 = 0.8;
/// Along no link, so many of each side's values are looked up in the other. Doubled, such joins
/// take twice as long to estimate, and overlaps half as large are seen.
pub const LOOKUPS: usize = 64;
/// A column with at most so many codes has them all looked up, which is exact. Doubled, more joins
/// are exact and slow to estimate.
pub const FEW_CODES: usize = 256;
/// A match rate that rests on fewer lookups than this is taken from the other side's. Doubled, that
/// happens for more semi joins.
pub const MIN_MATCHED_LOOKUPS: f64 = 3.0;
/// If no lookup matches, this part of one is taken to. Doubled, so are joins that look empty.
pub const UNSEEN_LOOKUPS: f64 = 0.25;
/// A join's paths keep their costs if its size moves by less than this factor. Raised, planning is
/// quicker, and ways to make a join are compared on different sizes.
pub const RECOST_FACTOR: f64 = 1.1;
/// The same in one of GEQO's trials, of which there are thousands.
pub const RECOST_FACTOR_IN_TRIAL: f64 = 3.0;

// Index probes

/// A table is taken to stay in `shared_buffers` if it fills at most this share of them, and in the
/// system's cache up to [`SYSTEM_CACHE_SHARE`] of `effective_cache_size`. The rest is for indexes
/// and other tables. Doubled, probes into larger tables are discounted.
pub const SHARED_BUFFERS_SHARE: f64 = 0.5;
pub const SYSTEM_CACHE_SHARE: f64 = 0.25;
/// What a probe pays for a page in `shared_buffers`, and in the system's cache, as a share of the
/// page costs. With the default costs, fetching a row then costs as much as scanning 4 and 16
/// narrow rows. Doubled, a nested loop gives way to a hash join at fewer probes.
pub const BUFFERED_PAGE_COST: f64 = 0.0125;
pub const CACHED_PAGE_COST: f64 = 0.07;

// Walks

/// A run of rows that tie on one sort key is looked into only if it is so long. Doubled, planning
/// saves two spreads more often, and a walk is off by up to that many rows.
pub const LONG_RUN: f64 = 300.0;
/// A join thins a table if it has under this share of its rows. Only then does the walk follow the
/// join's weights. Doubled, every join that drops a row pays for that.
pub const THINNED_BELOW: f64 = 0.5;

// Hedges

/// So much work takes about as long as planning a short query, and is not worth a second plan.
/// Doubled, more plans run alone, and each may waste up to that much.
pub const NEGLIGIBLE_WORK: f64 = 1000.0;
/// A plan's turn lasts until it is one part in so many ahead of the other, and for
/// [`SHORTEST_TURN`] more, which is about one index probe. Doubling the first makes the loser do a
/// little less, in twice as many turns. Doubling the second lets a very short race waste more.
pub const LEAD: u64 = 8;
pub const SHORTEST_TURN: u64 = 8;

// Short queries

/// A scan that fetches no more rows than this is over in the time that an estimate takes. Doubled,
/// more short queries keep PostgreSQL's estimate.
pub const FEW_ROWS: f64 = 32.0;
/// Such a scan is safe if every other way to run it is this many times dearer. Doubled, more short
/// queries pay for an estimate.
pub const SAFE_FACTOR: f64 = 2.0;

// Generic plans

/// A statement stays on custom plans if its generic plan would cost some value this many times its
/// own best plan, and [`NEGLIGIBLE_REGRET`] more, which planning each run would eat up. Doubling
/// either lets more statements go generic.
pub const MAX_REGRET: f64 = 2.0;
pub const NEGLIGIBLE_REGRET: f64 = 50.0;
/// The extreme selectivities of a bound, a pattern or a document that is a parameter. Any values
/// that rule an index out, and in, would do.
pub const MOST_PASSING: f64 = 0.8;
pub const LEAST_PASSING: f64 = 1e-9;
