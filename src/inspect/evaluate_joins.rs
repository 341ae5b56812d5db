//! `code_evaluate` on joins that it draws along the links.

use std::time::{Duration, Instant};

use code_verdict::Side;
use rustc_hash::FxHashMap;

use super::{evaluate, input};
use crate::catalog::Catalog;
use crate::error::{INVALID_ARGUMENT, PAST_LIMIT, WRONG_STATE};
use crate::links::{Link, Links};
use crate::pg::attribute::Attribute;
use crate::pg::memory::Scratch;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::types::{Btree, Strategy};
use crate::pg::value::Value;
use crate::pg::{Attno, Oid, relation, security, spi, text, types};
use crate::{error, settings};

const MAX_JOINS: i64 = 7;
const MAX_FILTERS: usize = 2;
/// A join that either estimator expects to be larger is not counted, and another is drawn.
const MAX_COUNTED_ROWS: f64 = 2e7;
const DRAWS_PER_QUERY: usize = 5;

struct Drawer {
    links: Vec<Link>,
    /// Filters on each table, drawn ahead so that its sample need not be kept.
    filters: FxHashMap<Oid, Vec<String>>,
    random: fastrand::Rng,
}

impl Drawer {
    fn filtered(&mut self, table: Oid) -> String {
        let filters = self.filters.entry(table).or_insert_with(|| {
            let (relation, mut random) = (input::open(table), self.random.fork());
            if relation.size().pages == 0 && relation.kind() == Kind::Stored {
                return vec![String::new()];
            }
            let sample = evaluate::sample_of(&relation, 0);
            (0..500)
                .map(|_| {
                    evaluate::filters(&sample, random.usize(..=MAX_FILTERS), &mut random)
                        .join(" AND ")
                })
                .collect()
        });
        let name =
            relation::qualified_name(table).unwrap_or_else(|| error::relation_is_gone(table));
        match filters[self.random.usize(..filters.len())].as_str() {
            "" => name,
            filter => format!("(SELECT * FROM {name} WHERE {filter})"),
        }
    }

    /// A `FROM` clause that starts at `first`, and follows up to `joins` links.
    fn draw(&mut self, first: Oid, joins: usize) -> String {
        let (mut tables, mut from) = (vec![first], format!("{} t0", self.filtered(first)));
        for _ in 0..self.random.usize(1..=joins) {
            let near = self.random.usize(..tables.len());
            let directions = self
                .links
                .iter()
                .map(Link::ends)
                .flat_map(|[a, b]| [[a.clone(), b.clone()], [b, a]]);
            let mut choices: Vec<_> = directions
                .filter(|[own, _]| own.0 == tables[near])
                .collect();
            let [own, other] = choices.swap_remove(self.random.usize(..choices.len()));
            let far = tables.len();
            let equality = |(&a, &b): (&Attno, &Attno)| {
                let (a, b) = (Attribute::find(own.0, a)?, Attribute::find(other.0, b)?);
                let operator = Btree::of(types::base_type(a.type_id))
                    .map_or("OPERATOR(pg_catalog.=)".to_owned(), |btree| {
                        btree.operator_sql(Strategy::Equal)
                    });
                let [a, b] = [a, b].map(|attribute| text::quote_identifier(&attribute.name()));
                Some(format!("t{near}.{a} {operator} t{far}.{b}"))
            };
            let on = Vec::from_iter(
                own.1
                    .columns
                    .iter()
                    .zip(&other.1.columns)
                    .filter_map(equality),
            )
            .join(" AND ");
            from = format!("{from} JOIN {} t{far} ON {on}", self.filtered(other.0));
            tables.push(other.0);
        }
        from
    }
}

/// A row of scores for the models, and one for PostgreSQL.
pub fn evaluate_joins(relation: &Relation, queries: i64, joins: i64) -> Vec<Vec<Value>> {
    let queries = evaluate::check_count(queries);
    if !(1..=MAX_JOINS).contains(&joins) {
        error::raise(
            INVALID_ARGUMENT,
            format!("joins {joins} is out of range"),
            format!("Use 0 to {MAX_JOINS}."),
        );
    }
    let (user, catalog) = (security::current_user(), Catalog::installed(Lock::Read));
    // The joins run as the caller, who named one table and so accepted only its owners' functions.
    // Anyone who may read that table can link a table of their own to it.
    let accepted = security::owners_below(relation.oid());
    let is_trusted = |owner| accepted.contains(&owner) || security::gains_nothing_as(owner, user);
    let is_usable = |link: &&Link| {
        link.is_visible_to(user)
            && link.ends().iter().all(|(table, _)| {
                security::may_select(*table, user)
                    && Relation::peek(*table, Lock::Read).is_some_and(|table| table.is_readable())
                    && catalog.record(*table).is_some()
                    && security::owners_below(*table).into_iter().all(is_trusted)
            })
    };
    let links: Vec<Link> = Links::read().iter().filter(is_usable).cloned().collect();
    if !links.iter().any(|link| {
        link.ends()
            .iter()
            .any(|(table, _)| *table == relation.oid())
    }) {
        let message = format!(
            "\"{}\" has no link to a table with a model",
            relation.name()
        );
        error::raise(
            WRONG_STATE,
            message,
            "See code_links. Drawing joins also takes SELECT on both tables, and leaves out those of other owners.",
        );
    }
    let mut drawer = Drawer {
        links,
        filters: FxHashMap::default(),
        random: fastrand::Rng::with_seed(1),
    };
    let (scratch, mut truths) = (Scratch::new(), Vec::new());
    let (mut estimates, mut times) = ([Vec::new(), Vec::new()], [Duration::ZERO; 2]);
    for _ in 0..DRAWS_PER_QUERY * queries {
        let from = drawer.draw(relation.oid(), joins as usize);
        let planned = Side::BOTH.map(|side| {
            scratch.run(|| {
                let statement = input::parse_statement(&format!("SELECT FROM {from}"));
                let query = statement.rewrite(&[]).expect("a SELECT stays one");
                settings::with_plans_of(side, || {
                    let start = Instant::now();
                    (query.planned_rows(None), start.elapsed())
                })
            })
        });
        if planned.iter().any(|(rows, _)| *rows > MAX_COUNTED_ROWS) {
            continue;
        }
        truths.push(
            spi::select(&format!("SELECT pg_catalog.count(*) FROM {from}"))[0][0]
                .int()
                .unwrap_or(0) as f64,
        );
        for (estimator, (rows, time)) in planned.into_iter().enumerate() {
            estimates[estimator].push(rows);
            times[estimator] += time;
        }
        if truths.len() == queries {
            break;
        }
    }
    if truths.is_empty() {
        error::raise(
            PAST_LIMIT,
            "every drawn join is too large to count",
            "Lower joins.",
        );
    }
    let score = |(index, name): (usize, &str)| {
        evaluate::score(
            name,
            &estimates[index],
            &truths,
            1e6 * times[index].as_secs_f64() / truths.len() as f64,
            None,
        )
    };
    ["code", "postgres"]
        .into_iter()
        .enumerate()
        .map(score)
        .collect()
}
