//! `code_evaluate`: the model's and PostgreSQL's estimates against true counts.

use std::time::{Duration, Instant};

use code_verdict::Side;

use super::input;
use super::inspection::inspect;
use super::sample::{Sample, SampledColumn};
use crate::catalog::Catalog;
use crate::error::{self, DENIED, INVALID_ARGUMENT, PAST_LIMIT, WRONG_STATE};
use crate::pg::memory::Scratch;
use crate::pg::predicate::Predicate;
use crate::pg::relation::{Lock, Relation};
use crate::pg::text::abridged;
use crate::pg::types::Strategy::{AtLeast, AtMost, Equal};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{interrupts, security, session, spi};
use crate::settings;

const MAX_QUERIES: usize = 10_000;
/// A worker returns each count as a column, and a row has only so many.
const MAX_PARALLEL_COUNTS: usize = 1600;
const MAX_FILTERS: usize = 6;

pub enum Workload {
    Given(Vec<String>),
    /// So many predicates around random rows.
    Drawn(i64),
}

/// A row of scores for the model, and one for PostgreSQL. `truths` saves counting.
pub fn evaluate(
    relation: &Relation,
    workload: Workload,
    truths: Option<Vec<f64>>,
) -> Vec<Vec<Value>> {
    let texts = match workload {
        Workload::Given(texts) => {
            check_count(texts.len() as i64);
            texts
        }
        Workload::Drawn(queries) => draw(relation, check_count(queries)),
    };
    let predicates: Vec<Predicate> = texts
        .iter()
        .map(|text| input::parse(relation, text))
        .collect();
    if let Some((_, text)) = predicates
        .iter()
        .zip(&texts)
        .find(|(predicate, _)| predicate.is_volatile())
    {
        let message = format!("predicate \"{}\" is volatile", abridged(text));
        error::raise(INVALID_ARGUMENT, message, "It has no one true count.");
    }

    // Each estimator takes all predicates in turn, so that none is timed on a processor cache that
    // the previous estimator warmed for the same predicate.
    let scratch = Scratch::new();
    let each = |measure: &dyn Fn(&Predicate) -> (f64, Duration)| -> (Vec<f64>, f64) {
        let (rows, times): (Vec<f64>, Vec<Duration>) = (predicates.iter())
            .map(|predicate| {
                interrupts::check();
                scratch.run(|| measure(predicate))
            })
            .unzip();
        (
            rows,
            1e6 * times.iter().sum::<Duration>().as_secs_f64() / times.len() as f64,
        )
    };
    let plan = |predicate: &Predicate| {
        let rewritten = predicate.rewrite();
        let start = Instant::now();
        (rewritten.planned_rows(None), start.elapsed())
    };
    let (learned, model_us) = each(&|predicate| {
        let inspection = inspect(relation, predicate);
        (inspection.rows(), inspection.time_in_model())
    });
    let (_, learned_us) = settings::with_plans_of(Side::Code, || each(&plan));
    let (stock, stock_us) = settings::with_plans_of(Side::Postgres, || each(&plan));

    let truths = truths.unwrap_or_else(|| count(relation, &predicates));
    vec![
        score("code", &learned, &truths, learned_us, Some(model_us)),
        score("postgres", &stock, &truths, stock_us, None),
    ]
}

pub(super) fn check_count(queries: i64) -> usize {
    if !(1..=MAX_QUERIES as i64).contains(&queries) {
        let code = if queries < 1 {
            INVALID_ARGUMENT
        } else {
            PAST_LIMIT
        };
        error::raise(
            code,
            format!("cannot evaluate {queries} queries"),
            format!("Use 1 to {MAX_QUERIES}."),
        );
    }
    queries as usize
}

/// At least 1,000 rows of the modelled columns that the user may select.
pub(super) fn sample_of(relation: &Relation, rows: usize) -> Sample {
    let (oid, user) = (relation.oid(), security::current_user());
    let record = Catalog::installed(Lock::Read).record(oid);
    let mut attributes = relation.attributes();
    attributes.retain(|a| {
        record
            .as_ref()
            .is_none_or(|record| record.position_of(a.number).is_some())
    });
    attributes.retain(|attribute| security::may_select_column(oid, attribute.number, user));
    let name = relation.name();
    if attributes.is_empty() {
        let message = format!("permission denied for the modelled columns of \"{name}\"");
        error::raise(DENIED, message, "Evaluating takes SELECT on them.");
    }
    let sample = Sample::take(relation, attributes, rows.max(1000));
    if sample.rows == 0 || sample.columns.is_empty() {
        let message = format!("\"{name}\" has no rows to draw predicates from");
        error::raise(WRONG_STATE, message, "Pass predicates of your own.");
    }
    sample
}

/// So many filters around a random row of the sample.
pub(super) fn filters(sample: &Sample, count: usize, random: &mut fastrand::Rng) -> Vec<String> {
    let (row, mut columns) = (random.usize(..sample.rows), Vec::from_iter(&sample.columns));
    random.shuffle(&mut columns);
    let clause = |column: &&SampledColumn| {
        let strategy = match column.has_ranges() {
            true => [Equal, AtMost, AtLeast, AtMost, AtLeast][random.usize(..5)],
            false => Equal,
        };
        column.clause(strategy, column.ranks[row])
    };
    columns.iter().take(count).map(clause).collect()
}

fn draw(relation: &Relation, queries: usize) -> Vec<String> {
    let (sample, mut random) = (sample_of(relation, queries), fastrand::Rng::with_seed(1));
    (0..queries)
        .map(|_| filters(&sample, random.usize(2..=MAX_FILTERS), &mut random).join(" AND "))
        .collect()
}

/// All true counts, in one pass over the relation.
fn count(relation: &Relation, predicates: &[Predicate]) -> Vec<f64> {
    let aggregate = |p: &Predicate| format!("pg_catalog.count(*) FILTER (WHERE {})", p.to_sql());
    let name = relation.qualified_name();
    // Compiling thousands of filters takes longer than it saves, and floats must print in full.
    let mut settings = vec![(c"jit", c"off"), (c"extra_float_digits", c"1")];
    if predicates.len() > MAX_PARALLEL_COUNTS {
        settings.push((c"max_parallel_workers_per_gather", c"0"));
    }
    let rows = session::with_settings(&settings, || {
        let aggregates: Vec<String> = predicates.iter().map(aggregate).collect();
        spi::select(&format!(
            "SELECT ARRAY[{}] FROM {name}",
            aggregates.join(", ")
        ))
    });
    let counts = rows[0][0].array().unwrap_or_default();
    counts
        .iter()
        .filter_map(Value::int)
        .map(|count| count as f64)
        .collect()
}

pub(super) fn score(
    estimator: &str,
    estimates: &[f64],
    truths: &[f64],
    planning_us: f64,
    model_us: Option<f64>,
) -> Vec<Value> {
    let pairs = || estimates.iter().zip(truths);
    let mut errors: Vec<f64> = pairs()
        .map(|(&estimate, &truth)| q_error(estimate, truth))
        .collect();
    errors.sort_by(f64::total_cmp);
    let at = |share: f64| rounded(errors[(share * (errors.len() - 1) as f64) as usize], 1e4);
    let percent =
        |part: usize, all: usize| (all > 0).then(|| rounded(100.0 * part as f64 / all as f64, 1e2));
    let empty = || pairs().filter(|(_, truth)| **truth == 0.0);
    row![
        estimator,
        at(0.5),
        at(0.95),
        at(0.99),
        at(1.0),
        percent(
            errors.iter().filter(|&&error| error == 1.0).count(),
            errors.len()
        ),
        percent(
            empty().filter(|(estimate, _)| **estimate < 0.5).count(),
            empty().count()
        ),
        errors.len(),
        rounded(planning_us, 1e2),
        model_us.map(|time| rounded(time, 1e2)),
    ]
}

/// As the planner would see it: whole rows, and at least one.
pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.round_ties_even().max(1.0), truth.max(1.0));
    estimate.max(truth) / estimate.min(truth)
}
