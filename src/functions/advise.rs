//! `code_advise`: which tables have columns that go together, and that PostgreSQL misjudges.

use rustc_hash::FxHashMap;

use super::evaluate::q_error;
use super::sample::{NULL, Sample, SampledColumn, UNKNOWN};
use super::{estimate, required, rounded};
use crate::column::ColumnType;
use crate::error::{self, INVALID_ARGUMENT};
use crate::pg::call::Reply;
use crate::pg::memory::Scratch;
use crate::pg::relation::{self, Attribute, Lock, Relation};
use crate::pg::types::Strategy;
use crate::pg::value::Value;
use crate::pg::{Oid, interrupts, security, session, spi, text, transaction};
use crate::row;

const SAMPLE_ROWS: usize = 30_000;
/// Rows looked at, summed over all pairs of a table's columns.
const WORK: usize = 100_000_000;
/// Ranges that a continuous column is cut into.
const RANGES: usize = 16;
/// A combination with fewer sampled rows proves nothing.
const MIN_EVIDENCE: f64 = 6.0;
/// The strongest pairs are put to the planner, on a few of their combinations each.
const CHECKED_PAIRS: usize = 24;
const CHECKED_COMBINATIONS: usize = 9;
/// The typical q-error from which a pair is worth reporting.
const MIN_MISESTIMATE: f64 = 1.8;
const REPORTED_PAIRS: usize = 12;

const CANDIDATES: &str = "
    SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'm') AND NOT c.relispartition
      AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'code_catalog')
      AND has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')
    ORDER BY c.oid";

struct Advice {
    relation: Oid,
    rows: f64,
    /// Pairs of columns with their typical q-error, worst first.
    pairs: Vec<([String; 2], f64)>,
}

pub fn advise(arguments: &[Value]) -> Reply {
    let min_rows = required("min_rows", &arguments[0], Value::int);
    if min_rows < 0 {
        error::raise(
            INVALID_ARGUMENT,
            format!("min_rows {min_rows} is out of range"),
            "Use 0 or more.",
        );
    }
    let candidates = session::with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], || {
        spi::select(CANDIDATES)
    });
    let scratch = Scratch::new();
    let examine = |oid: Oid| {
        // In a subtransaction, so that one table's error does not hide the others' advice.
        transaction::attempt(|| scratch.run(|| examine(oid, min_rows as f64))).unwrap_or_else(
            |cause| {
                error::notice(
                    format!("skipping {}: {cause}", relation::visible_name(oid)),
                    "The other tables are examined.",
                );
                None
            },
        )
    };
    let mut advice: Vec<Advice> = candidates
        .iter()
        .filter_map(|row| row[0].oid())
        .filter_map(examine)
        .collect();
    let gain = |advice: &Advice| advice.pairs[0].1.ln() * advice.rows.max(2.0).ln();
    advice.sort_by(|a, b| gain(b).total_cmp(&gain(a)));
    Reply::Rows(advice.into_iter().map(Advice::into_row).collect())
}

impl Advice {
    fn into_row(self) -> Vec<Value> {
        let mut columns: Vec<String> = Vec::new();
        for name in self.pairs.iter().flat_map(|(names, _)| names) {
            if !columns.contains(name) {
                columns.push(name.clone());
            }
        }
        let describe = |(names, error): &([String; 2], f64)| {
            let [a, b] = names.each_ref().map(|name| text::quote_identifier(name));
            format!("{a} ~ {b}: {error:.1}x")
        };
        row![
            self.relation,
            self.rows as i64,
            rounded(self.pairs[0].1, 10.0),
            columns,
            Vec::from_iter(self.pairs.iter().take(REPORTED_PAIRS).map(describe)),
            format!("{};", error::training_call(self.relation)),
        ]
    }
}

fn examine(oid: Oid, min_rows: f64) -> Option<Advice> {
    let (relation, user) = (Relation::peek(oid, Lock::Read)?, security::current_user());
    if !relation.is_readable() || security::has_row_security(oid, user) {
        return None;
    }
    let mut attributes = relation.attributes();
    attributes.retain(|attribute| {
        // Reading a container's literal runs the checks of any domain inside it.
        security::may_select_column(oid, attribute.number, user)
            && ColumnType::of(attribute).is_ok_and(|column| !column.is_container)
    });
    if attributes.len() < 2 {
        return None;
    }
    // Planning runs functions of the owner's choice, and the caller did not pick this table.
    security::as_owner_of_all_rows(relation.owner(), || {
        misjudged_pairs(&relation, attributes, min_rows)
    })
}

fn misjudged_pairs(
    relation: &Relation,
    attributes: Vec<Attribute>,
    min_rows: f64,
) -> Option<Advice> {
    // The plan includes what extended statistics and models already correct.
    let planned_rows = |predicate: &str| {
        estimate::parse(relation, predicate)
            .rewrite()
            .planned_rows(None)
    };
    let rows = planned_rows("true");
    if rows < min_rows {
        return None;
    }
    let wanted = (2 * WORK / attributes.len().pow(2)).clamp(200, SAMPLE_ROWS);
    let sample = Sample::take(relation, attributes, wanted);
    let columns: Vec<Groups> = sample.columns.iter().map(Groups::new).collect();

    let mut pairs = Vec::new();
    for (position, a) in columns.iter().enumerate() {
        interrupts::check();
        pairs.extend(
            columns[position + 1..]
                .iter()
                .filter_map(|b| Pair::new(a, b)),
        );
    }
    pairs.sort_by(|a, b| b.strength.total_cmp(&a.strength));
    let misestimate = |pair: &Pair| {
        let mut logarithms = 0.0;
        for &(groups, count) in &pair.combinations {
            let clauses = [0, 1].map(|side| pair.columns[side].clause(groups[side]));
            let planned = planned_rows(&clauses.join(" AND "));
            logarithms += q_error(planned, count * rows / sample.rows as f64).ln();
        }
        let error = (logarithms / pair.combinations.len() as f64).exp();
        (pair.columns.map(|groups| groups.column.name.clone()), error)
    };
    let mut pairs: Vec<_> = pairs.iter().take(CHECKED_PAIRS).map(misestimate).collect();
    pairs.retain(|(_, error)| *error >= MIN_MISESTIMATE);
    pairs.sort_by(|a, b| b.1.total_cmp(&a.1));
    (!pairs.is_empty()).then_some(Advice {
        relation: relation.oid(),
        rows,
        pairs,
    })
}

/// A column's sampled rows by value, or by range if it is continuous.
struct Groups<'a> {
    column: &'a SampledColumn,
    of_row: Vec<u32>,
    /// For each group: its rows, and its least and greatest rank.
    groups: FxHashMap<u32, (f64, u32, u32)>,
}

impl<'a> Groups<'a> {
    fn new(column: &'a SampledColumn) -> Self {
        // Codes that repeat are asked for by value, even if they are numbers.
        let by_range = column.has_ranges() && column.distinct() * 100 > column.ranks.len();
        let group = |&rank: &u32| match rank {
            NULL | UNKNOWN => rank,
            _ if by_range => (rank as usize * RANGES / column.distinct()) as u32,
            _ => rank,
        };
        let of_row: Vec<u32> = column.ranks.iter().map(group).collect();
        let mut groups = FxHashMap::default();
        for (&group, &rank) in of_row.iter().zip(&column.ranks) {
            let (rows, least, greatest) = groups.entry(group).or_insert((0.0, rank, rank));
            (*rows, *least, *greatest) = (*rows + 1.0, rank.min(*least), rank.max(*greatest));
        }
        Self {
            column,
            of_row,
            groups,
        }
    }

    fn clause(&self, group: u32) -> String {
        match self.groups[&group] {
            (_, least, greatest) if least == greatest => self.column.clause(Strategy::Equal, least),
            (_, least, greatest) => format!(
                "{} AND {}",
                self.column.clause(Strategy::AtLeast, least),
                self.column.clause(Strategy::AtMost, greatest)
            ),
        }
    }
}

struct Pair<'a> {
    columns: [&'a Groups<'a>; 2],
    /// The mean over all rows of ln(true count / count under independence), where that is beyond doubt.
    strength: f64,
    /// Those combinations of some evenly spaced rows, with their sampled counts.
    combinations: Vec<([u32; 2], f64)>,
}

impl<'a> Pair<'a> {
    fn new(a: &'a Groups<'a>, b: &'a Groups<'a>) -> Option<Self> {
        let rows = || {
            a.of_row
                .iter()
                .zip(&b.of_row)
                .map(|(&a, &b)| [a, b])
                .filter(|g| !g.contains(&UNKNOWN))
        };
        let mut counts = FxHashMap::<[u32; 2], f64>::default();
        rows().for_each(|groups| *counts.entry(groups).or_default() += 1.0);
        let total = a.of_row.len() as f64;
        let mut strength = 0.0;
        counts.retain(|groups, count| {
            if *count < MIN_EVIDENCE {
                return false;
            }
            let expected = a.groups[&groups[0]].0 * b.groups[&groups[1]].0 / total;
            let is_significant = *count > 1.5 * expected + 4.0 * expected.sqrt() + 3.0;
            strength += if is_significant {
                *count / total * (*count / expected).ln()
            } else {
                0.0
            };
            is_significant
        });
        // A twentieth of the rows misjudged by half, or the like.
        if strength < 0.035 {
            return None;
        }
        let affected: Vec<_> = rows()
            .filter_map(|groups| Some((groups, *counts.get(&groups)?)))
            .collect();
        let combinations = (0..CHECKED_COMBINATIONS)
            .map(|step| affected[step * affected.len() / CHECKED_COMBINATIONS]);
        Some(Self {
            columns: [a, b],
            strength,
            combinations: combinations.collect(),
        })
    }
}
