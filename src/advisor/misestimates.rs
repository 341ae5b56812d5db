//! Asks the planner about columns that go together, and reports where it misjudges them.

use std::cmp::Reverse;

use super::pairs::{Groups, Pair};
use super::usage::{Evidence, Usage};
use crate::columns::ColumnType;
use crate::error;
use crate::inspect::sample::Sample;
use crate::inspect::{input, q_error};
use crate::pg::attribute::Attribute;
use crate::pg::relation::{Lock, Relation};
use crate::pg::value::{Value, rounded, row};
use crate::pg::{Oid, interrupts, relation, security, text};

const SAMPLE_ROWS: usize = 30_000;
/// Rows looked at, summed over all pairs of a table's columns.
const WORK: usize = 100_000_000;
/// So many of the strongest pairs are put to the planner, and as many of the others that are used.
const CHECKED_PAIRS: usize = 24;
/// The typical q-error from which a pair is worth reporting.
const MIN_MISESTIMATE: f64 = 1.8;
const REPORTED_PAIRS: usize = 12;

/// Two columns that PostgreSQL misjudges together.
struct Misjudged {
    names: [String; 2],
    /// The typical q-error.
    error: f64,
    evidence: Evidence,
}

impl Misjudged {
    fn quoted_names(&self) -> [String; 2] {
        self.names
            .each_ref()
            .map(|name| text::quote_identifier(name))
    }
}

pub struct Advice {
    pub relation: Oid,
    rows: f64,
    /// Those that are surest to be used come first, and among them the worst. It is never empty.
    pairs: Vec<Misjudged>,
}

impl Advice {
    /// Tables are ranked by this first.
    pub fn evidence(&self) -> Evidence {
        self.pairs[0].evidence
    }

    /// And then by this, given how often the table has been scanned.
    pub fn gain(&self, scans: f64) -> f64 {
        self.pairs[0].error.ln() * self.rows.max(2.0).ln() * (2.0 + scans).ln()
    }

    pub fn first_pair(&self) -> String {
        let [a, b] = self.pairs[0].quoted_names();
        format!("PostgreSQL misjudges {a} and {b} together")
    }

    pub fn into_row(self) -> Vec<Value> {
        let mut columns: Vec<String> = Vec::new();
        for name in self.pairs.iter().flat_map(|pair| &pair.names) {
            if !columns.contains(name) {
                columns.push(name.clone());
            }
        }
        let worst = self.pairs.iter().map(|pair| pair.error).fold(0.0, f64::max);
        let mut reported: Vec<&Misjudged> = self.pairs.iter().take(REPORTED_PAIRS).collect();
        // The pair behind `misestimate` is always shown.
        if reported.iter().all(|pair| pair.error < worst) {
            reported.extend(self.pairs.iter().find(|pair| pair.error == worst));
        }
        let describe = |pair: &Misjudged| {
            let [a, b] = pair.quoted_names();
            format!("{a} ~ {b}: {:.1}x", pair.error)
        };
        row![
            self.relation,
            self.rows as i64,
            rounded(worst, 10.0),
            columns,
            Vec::from_iter(reported.into_iter().map(describe)),
            format!("{};", error::training_call(self.relation)),
        ]
    }
}

pub fn examine(oid: Oid, min_rows: f64, usage: &Usage) -> Option<Advice> {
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
    // Planning runs functions of the owners' choice, and the caller did not pick this table.
    let is_safe = |owner| security::gains_nothing_as(owner, relation.owner());
    if !security::owners_below(oid).into_iter().all(is_safe) {
        error::notice(
            format!(
                "skipping the columns of {}: a partition or child has another owner",
                relation::visible_name(oid)
            ),
            "Planning would run that role's functions as this table's owner. You can still train it.",
        );
        return None;
    }
    security::as_owner_of_all_rows(relation.owner(), || {
        misjudged_pairs(&relation, attributes, min_rows, usage)
    })
}

fn misjudged_pairs(
    relation: &Relation,
    attributes: Vec<Attribute>,
    min_rows: f64,
    usage: &Usage,
) -> Option<Advice> {
    // The plan includes what extended statistics and models already correct.
    let planned_rows = |predicate: &str| {
        input::parse(relation, predicate)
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
    let evidence = |pair: &Pair| usage.evidence(pair.columns.map(|groups| &*groups.column.name));
    let mut weaker = pairs.split_off(CHECKED_PAIRS.min(pairs.len()));
    weaker.sort_by_cached_key(|pair| Reverse(evidence(pair)));
    weaker.truncate(CHECKED_PAIRS);
    pairs.extend(
        weaker
            .into_iter()
            .filter(|pair| evidence(pair) > Evidence::None),
    );

    let misestimate = |pair: &Pair| {
        let mut logarithms = 0.0;
        for &(groups, count) in &pair.combinations {
            let clauses = [0, 1].map(|side| pair.columns[side].clause(groups[side]));
            let planned = planned_rows(&clauses.join(" AND "));
            logarithms += q_error(planned, count * rows / sample.rows as f64).ln();
        }
        Misjudged {
            names: pair.columns.map(|groups| groups.column.name.clone()),
            error: (logarithms / pair.combinations.len() as f64).exp(),
            evidence: evidence(pair),
        }
    };
    let mut pairs: Vec<_> = pairs.iter().map(misestimate).collect();
    pairs.retain(|pair| pair.error >= MIN_MISESTIMATE);
    pairs.sort_by(|a, b| {
        b.evidence
            .cmp(&a.evidence)
            .then(b.error.total_cmp(&a.error))
    });
    (!pairs.is_empty()).then_some(Advice {
        relation: relation.oid(),
        rows,
        pairs,
    })
}
