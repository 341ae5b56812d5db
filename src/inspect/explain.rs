//! The steps of an estimate, as the rows of `code_explain`.

use crate::clauses::{ClauseSplit, ModelledClause, Reason};
use crate::estimate::ScanEstimator;
use crate::pg::planner::Clause;
use crate::pg::{Oid, predicate};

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

pub fn left_to_core(relation: Option<Oid>, rows: f64, reason: Reason) -> Line {
    Line {
        relation,
        rows: Some(rows),
        note: format!("left to PostgreSQL: {}", reason.describe()),
        ..Line::default()
    }
}

/// The steps from the trained rows to the estimate. `left` is core's selectivity for clauses.
pub(super) fn lines(
    estimator: &ScanEstimator,
    split: &ClauseSplit,
    rows: f64,
    selectivity: f64,
    left: impl Fn(&[Clause]) -> f64,
) -> Vec<Line> {
    let (loaded, relation) = (&estimator.binding.loaded, estimator.binding.relation);
    let line = |factor: Option<f64>, rows: f64, note: &str| Line {
        relation: Some(relation),
        factor,
        rows: Some(rows),
        note: note.to_owned(),
        ..Line::default()
    };
    let trained = loaded.model().table_rows() as f64;
    let mut lines = vec![line(None, trained, "rows at training")];

    let mut steps = Vec::new();
    let region = split.clone().region();
    let learned = estimator.explain(&region, |step| {
        steps.push((
            step.term,
            step.block,
            step.columns.to_vec(),
            step.given.to_vec(),
            step.factor,
            step.by_sample,
        ));
    });
    let terms = steps.last().map_or(0, |step| step.0 + 1);
    let (mut current_term, mut running) = (0, trained);
    for (term, block, columns, given, factor, by_sample) in steps {
        running = factor
            * if std::mem::replace(&mut current_term, term) == term {
                running
            } else {
                trained
            };
        let reads = |m: &&ModelledClause| m.translation.columns.iter().any(|c| columns.contains(c));
        let mut clauses: Vec<_> = split
            .modelled
            .iter()
            .filter(reads)
            .map(|m| predicate::deparse(m.clause.expr, relation))
            .collect();
        if loaded
            .partition_column()
            .is_some_and(|member| columns.contains(&member))
        {
            clauses.push("(in this table)".to_owned());
        }
        let source = match block.map(|block| &loaded.model().blocks()[block]) {
            Some(block) if block.is_exact() => "exact block",
            Some(_) => "fitted block",
            None if by_sample => "corrected by the model's sample",
            None => "column's own distribution",
        };
        let note = if terms > 1 {
            format!("{source}, alternative {} of {terms}", term + 1)
        } else {
            source.to_owned()
        };
        lines.push(Line {
            clauses: Some(clauses.join(" AND ")),
            block: block.map(|block| block + 1),
            given: given
                .into_iter()
                .filter_map(|column| loaded.column_name(column))
                .collect(),
            ..line(Some(factor), running, &note)
        });
    }

    let mut adjust = |to: f64, note: &str| {
        if (to - running).abs() > 1e-9 * to.max(running) {
            lines.push(line((running > 0.0).then(|| to / running), to, note));
        }
        running = to;
    };
    let note = if split
        .modelled
        .iter()
        .any(|modelled| modelled.translation.is_approximate)
    {
        "a part is taken to be independent"
    } else if terms > 1 {
        "sum of the alternatives"
    } else {
        "limited by what each column allows"
    };
    adjust(trained * estimator.share() * learned, note);
    adjust(rows * learned, "scaled to the table's present size");
    adjust(
        rows * selectivity,
        "adjusted for the rows that the model has not seen",
    );

    let mut clauses = Vec::new();
    for &(clause, reason) in &split.left {
        let before = left(&clauses);
        clauses.push(clause);
        let after = left(&clauses);
        lines.push(Line {
            clauses: Some(predicate::deparse(clause.expr, relation)),
            factor: (before > 0.0).then(|| after / before),
            ..left_to_core(Some(relation), running * after, reason)
        });
    }
    lines
}
