//! The steps of one scan's estimate, as the rows of `code_explain`.

use code_estimate::{Precision, Reason, Segment};

use crate::pg::Oid;
use crate::planner::ScanOutcome;

/// Smaller changes to the running count are rounding.
const NEGLIGIBLE: f64 = 1e-9;

/// One row of `code_explain`.
#[derive(Debug, Default)]
pub struct Line {
    pub relation: Option<Oid>,
    pub clauses: Option<String>,
    pub block: Option<usize>,
    pub given: Vec<String>,
    pub factor: Option<f64>,
    pub rows: Option<f64>,
    pub note: String,
}

/// One of the model's factors.
struct Factor {
    /// Which of the disjoint alternatives of an `OR` it belongs to.
    alternative: usize,
    block: Option<usize>,
    columns: Vec<usize>,
    given: Vec<usize>,
    value: f64,
    by_sample: bool,
}

pub fn left_to_core(relation: Oid, rows: f64, reason: Reason) -> Line {
    Line {
        relation: Some(relation),
        rows: Some(rows),
        note: format!("left to PostgreSQL: {}", reason.describe()),
        ..Line::default()
    }
}

/// The steps from the trained rows to the estimate.
pub(super) fn lines(outcome: &ScanOutcome) -> Vec<Line> {
    let (filter, relation) = (&outcome.filter, outcome.binding.relation);
    let line = |factor: Option<f64>, rows: f64, note: &str| Line {
        relation: Some(relation),
        factor,
        rows: Some(rows),
        note: note.to_owned(),
        ..Line::default()
    };
    let main = filter.scan.main();
    let trained = main.model().table_rows() as f64;
    let mut lines = vec![line(None, trained, describe(outcome, main))];

    let mut factors = Vec::new();
    let learned = main.explain(&main.part_of(&filter.region), |step| {
        factors.push(Factor {
            alternative: step.term,
            block: step.block,
            columns: step.columns.to_vec(),
            given: step.given.to_vec(),
            value: step.factor,
            by_sample: step.by_sample,
        });
    });
    let alternatives = factors.last().map_or(0, |factor| factor.alternative + 1);
    let mut running = trained;
    for of_alternative in factors.chunk_by(|a, b| a.alternative == b.alternative) {
        running = trained;
        for factor in of_alternative {
            running *= factor.value;
            lines.push(factor_line(outcome, factor, alternatives, running));
        }
    }

    let of_model = if filter
        .clauses
        .modelled()
        .any(|(_, condition)| condition.precision == Precision::Independent)
    {
        "a part is taken to be independent"
    } else if alternatives > 1 {
        "sum of the alternatives"
    } else {
        "limited by what each column allows"
    };
    let mut in_segments = main.rows() * learned;
    let mut totals = vec![(in_segments, of_model.to_owned())];
    for segment in &filter.scan.segments()[1..] {
        let own = segment.rows() * segment.selectivity(&segment.part_of(&filter.region));
        in_segments += own;
        let (all, origin) = (segment.rows(), describe(outcome, segment));
        totals.push((in_segments, format!("plus {own:.0} of {all:.0} {origin}")));
    }
    totals.extend([
        (
            in_segments * filter.scan.growth(),
            "scaled to the table's present size".to_owned(),
        ),
        (
            filter.modelled_rows(),
            "adjusted for the rows that the model has not seen".to_owned(),
        ),
    ]);
    for (rows, note) in totals {
        if (rows - running).abs() > NEGLIGIBLE * rows.max(running) {
            lines.push(line((running > 0.0).then(|| rows / running), rows, &note));
        }
        running = rows;
    }

    let mut before = 1.0;
    for ((position, reason), &after) in filter.clauses.left_to_postgres().zip(&outcome.guesses) {
        lines.push(Line {
            clauses: Some(outcome.clauses[position].clone()),
            factor: (before > 0.0).then(|| after / before),
            ..left_to_core(relation, running * after, reason)
        });
        before = after;
    }
    lines
}

fn describe(outcome: &ScanOutcome, segment: &Segment) -> &'static str {
    match segment.number {
        0 => "rows at training",
        number if number < outcome.binding.loaded.segments.len() => "appended rows",
        _ if segment.is_sampled() => "new rows, sampled from the table",
        _ => "new rows, read from the table",
    }
}

fn factor_line(outcome: &ScanOutcome, factor: &Factor, alternatives: usize, rows: f64) -> Line {
    let loaded = &outcome.binding.loaded;
    let mut clauses = Vec::new();
    for (position, condition) in outcome.filter.clauses.modelled() {
        if condition
            .columns
            .iter()
            .any(|column| factor.columns.contains(column))
        {
            clauses.push(outcome.clauses[position].as_str());
        }
    }
    if loaded
        .partition_column()
        .is_some_and(|column| factor.columns.contains(&column))
    {
        clauses.push("(in this table)");
    }
    let main = outcome.filter.scan.main();
    let mut note = match factor.block.map(|block| &main.model().blocks()[block]) {
        Some(block) if block.is_exact() => "exact block",
        Some(_) => "fitted block",
        None if factor.by_sample => "corrected by the model's sample",
        None => "column's own distribution",
    }
    .to_owned();
    if alternatives > 1 {
        note += &format!(", alternative {} of {alternatives}", factor.alternative + 1);
    }
    Line {
        relation: Some(outcome.binding.relation),
        clauses: Some(clauses.join(" AND ")),
        // `code_blocks` lists those of the training.
        block: factor
            .block
            .filter(|_| main.number == 0)
            .map(|block| block + 1),
        given: factor
            .given
            .iter()
            .filter_map(|&column| loaded.column_name(column))
            .collect(),
        factor: Some(factor.value),
        rows: Some(rows),
        note,
    }
}
