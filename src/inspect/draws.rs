//! Draws values for a statement's parameters from the data that they are compared with.
//!
//! The samples are read with SQL, as the current user, so they hold only what that user may see. The
//! values for one table's equalities come from one row, or they would seldom match any.

use std::fmt;

use rustc_hash::FxHashMap;

use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::statement::{Operand, Role, Statement, Use};
use crate::pg::value::Value;
use crate::pg::{Oid, inheritance, session, spi, subtransaction, text, types};

const SAMPLED_ROWS: f64 = 10_000.0;
/// A larger table is sampled by pages.
const MAX_PAGES: f64 = 2000.0;
const VALUES_IN_ARRAY: usize = 3;
/// For a parameter that is compared with no column, the first that its type takes.
const ANY_VALUES: [&str; 4] = ["1", "now", "{}", "00000000-0000-0000-0000-000000000000"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Frequency {
    Common,
    Ordinary,
    Rare,
}

impl Frequency {
    const ALL: [Self; 3] = [Self::Common, Self::Ordinary, Self::Rare];

    fn name(self) -> &'static str {
        match self {
            Self::Common => "common",
            Self::Ordinary => "ordinary",
            Self::Rare => "rare",
        }
    }

    /// The share of the rows that a bound, or a pair of them, is to let pass.
    fn share(self) -> f64 {
        match self {
            Self::Common => 0.9,
            Self::Ordinary => 0.1,
            Self::Rare => 0.001,
        }
    }
}

/// A value for each of a statement's parameters.
pub struct Draw {
    /// `None` if nothing had to be drawn.
    frequency: Option<Frequency>,
    pub values: Vec<Option<String>>,
}

impl Draw {
    pub fn is_drawn(&self) -> bool {
        self.frequency.is_some()
    }
}

impl fmt::Display for Draw {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let literal = |value: &Option<String>| match value {
            Some(value) => text::quote_literal(&text::abridged(value)),
            None => "NULL".to_owned(),
        };
        let name = self.frequency.map_or("given", Frequency::name);
        let literals = Vec::from_iter(self.values.iter().map(literal));
        write!(formatter, "{name} values ({})", literals.join(", "))
    }
}

/// Rows of values as text.
type Sample = Vec<Vec<String>>;

/// It remembers its latest samples, since a workload's statements have many in common.
#[derive(Default)]
pub struct Drawer {
    samples: FxHashMap<String, Sample>,
}

impl Drawer {
    const REMEMBERED_SAMPLES: usize = 32;

    /// Those that differ, of a common, an ordinary and a rare one.
    pub fn all(&mut self, statement: &Statement) -> Vec<Draw> {
        let mut draws = Vec::from(Frequency::ALL.map(|frequency| self.draw(statement, frequency)));
        draws.dedup_by(|a, b| a.values == b.values);
        draws
    }

    pub fn ordinary(&mut self, statement: &Statement) -> Draw {
        self.draw(statement, Frequency::Ordinary)
    }

    fn draw(&mut self, statement: &Statement, frequency: Frequency) -> Draw {
        let types = statement.parameter_types();
        if types.is_empty() || statement.given_values().is_some() {
            return Draw {
                frequency: None,
                values: statement.given_values().unwrap_or_default().to_vec(),
            };
        }
        let uses = statement.uses();
        let mut candidates = vec![Vec::new(); types.len()];
        for (number, each) in uses.iter().enumerate() {
            candidates[each.position].extend(self.value_for(&uses, number, frequency));
        }
        let first_valid = |(position, mut candidates): (usize, Vec<String>)| {
            types::valid(types[position])?;
            if types::is_interval(types[position]) {
                candidates.push("1 day".to_owned());
            }
            candidates.extend(ANY_VALUES.map(str::to_owned));
            (candidates.into_iter()).find(|value| {
                subtransaction::attempt(|| statement.check_value(position, value)).is_ok()
            })
        };
        Draw {
            frequency: Some(frequency),
            values: candidates
                .into_iter()
                .enumerate()
                .map(first_valid)
                .collect(),
        }
    }

    /// For the use with that `number`.
    fn value_for(&mut self, uses: &[Use], number: usize, frequency: Frequency) -> Option<String> {
        let has_role = |test: &dyn Fn(&Role) -> bool| uses.iter().any(|each| test(&each.role));
        let share = frequency.share();
        match &uses[number].role {
            Role::Limit => Some("10".to_owned()),
            Role::Offset => Some("0".to_owned()),
            Role::Matches(operand) => {
                // Each further parameter of an IN list gets another value.
                let is_same =
                    |each: &&Use| matches!(&each.role, Role::Matches(other) if other == operand);
                let earlier = uses[..number].iter().filter(is_same).count();
                self.matching(uses, operand, frequency)
                    .into_iter()
                    .cycle()
                    .nth(earlier)
            }
            Role::Lists(operand) => {
                let values = self.matching(uses, operand, frequency);
                let quoted = |value: &String| {
                    format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
                };
                let elements = Vec::from_iter(values.iter().take(VALUES_IN_ARRAY).map(quoted));
                Some(format!("{{{}}}", elements.join(",")))
            }
            // Ranges lie at the end, where applications look most.
            Role::LowerBound(operand) => self.quantile(operand, 1.0 - share),
            Role::UpperBound(operand) => {
                let has_lower =
                    has_role(&|role| matches!(role, Role::LowerBound(other) if other == operand));
                self.quantile(operand, if has_lower { 1.0 } else { share })
            }
        }
    }

    fn quantile(&mut self, operand: &Operand, share: f64) -> Option<String> {
        let rows = self.sample(operand.relation, &[&operand.sql], true);
        let last = rows.len().checked_sub(1)?;
        Some(rows[(share * last as f64) as usize][0].clone())
    }

    /// The operand's distinct values, from that of the drawn row on.
    fn matching(&mut self, uses: &[Use], operand: &Operand, frequency: Frequency) -> Vec<String> {
        let mut columns = Vec::new();
        for each in uses {
            if let Role::Matches(other) | Role::Lists(other) = &each.role
                && other.relation == operand.relation
                && !columns.contains(&other.sql.as_str())
            {
                columns.push(other.sql.as_str());
            }
        }
        let column = columns.iter().position(|&sql| sql == operand.sql);
        let column = column.expect("it is among the uses");
        let mut rows = by_falling_count(self.sample(operand.relation, &columns, false));
        match frequency {
            Frequency::Common => {}
            Frequency::Ordinary => {
                // The median row's, leaving out the commonest values, which have their own draw.
                let others: usize = rows.iter().skip(1).map(|row| row.count).sum();
                let mut passed = 0;
                let is_before_median = |row: &&Counted| {
                    passed += row.count;
                    2 * passed < others
                };
                let median = 1 + rows.iter().skip(1).take_while(is_before_median).count();
                let median = median.min(rows.len());
                rows.rotate_left(median);
            }
            Frequency::Rare => rows.reverse(),
        }
        let mut seen = rustc_hash::FxHashSet::default();
        let values = rows.into_iter().map(|row| &row.values[column]);
        values
            .filter(|value| seen.insert(*value))
            .cloned()
            .collect()
    }

    /// Rows with no NULL. It is empty if the user may not read them.
    fn sample(&mut self, relation: Oid, columns: &[&str], is_ordered: bool) -> &Sample {
        let list = |format: fn(&str) -> String, separator| {
            Vec::from_iter(columns.iter().map(|column| format(column))).join(separator)
        };
        let mut sql = format!(
            "SELECT {} FROM {} WHERE {} LIMIT {}",
            list(|column| format!("({column})"), ", "),
            sampled(relation),
            list(|column| format!("({column}) IS NOT NULL"), " AND "),
            2.0 * SAMPLED_ROWS,
        );
        let names = Vec::from_iter((0..columns.len()).map(|number| format!("c{number}")));
        sql = format!(
            "SELECT {}::pg_catalog.text FROM ({sql}) AS sample ({}) {}",
            names.join("::pg_catalog.text, "),
            names.join(", "),
            if is_ordered { "ORDER BY sample.c0" } else { "" },
        );
        if self.samples.len() >= Self::REMEMBERED_SAMPLES && !self.samples.contains_key(&sql) {
            self.samples.clear();
        }
        self.samples.entry(sql).or_insert_with_key(|sql| {
            let settings = [(c"code.enable", c"off"), (c"jit", c"off")];
            let rows =
                subtransaction::attempt(|| session::with_settings(&settings, || spi::select(sql)));
            let texts = |row: Vec<_>| {
                row.iter()
                    .filter_map(Value::text)
                    .map(str::to_owned)
                    .collect()
            };
            rows.unwrap_or_default().into_iter().map(texts).collect()
        })
    }
}

struct Counted<'a> {
    values: &'a [String],
    count: usize,
}

fn by_falling_count(sample: &Sample) -> Vec<Counted<'_>> {
    let mut rows = Vec::from_iter(sample.iter().map(Vec::as_slice));
    rows.sort_unstable();
    let counted = rows.chunk_by(|a, b| a == b).map(|equal| Counted {
        values: equal[0],
        count: equal.len(),
    });
    let mut counted = Vec::from_iter(counted);
    counted.sort_by_key(|row| std::cmp::Reverse(row.count));
    counted
}

/// A `FROM` item that gives about [`SAMPLED_ROWS`], and the same ones each time. A view or a foreign
/// table gives its first rows.
fn sampled(relation: Oid) -> String {
    let tables = inheritance::with_descendants(relation).into_iter();
    let tables = Vec::from_iter(tables.filter_map(|table| Relation::open(table, Lock::Read)));
    let name = tables[0].qualified_name();
    if (tables.iter()).any(|table| ![Kind::Stored, Kind::Partitioned].contains(&table.kind())) {
        return name;
    }
    let sizes = Vec::from_iter(tables.iter().map(Relation::size));
    let pages: f64 = sizes.iter().map(|size| f64::from(size.pages)).sum();
    let rows: f64 = sizes.iter().map(|size| size.rows).sum();
    let method = if pages > MAX_PAGES {
        "system"
    } else {
        "bernoulli"
    };
    let percent = 100.0 * SAMPLED_ROWS / rows.max(SAMPLED_ROWS);
    format!("{name} TABLESAMPLE pg_catalog.{method} ({percent}) REPEATABLE (0)")
}
