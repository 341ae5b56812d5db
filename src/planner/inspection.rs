//! Runs the planner on a predicate and reports what the hook did, so that `code_estimate` and
//! `code_explain` cannot disagree with EXPLAIN.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::access::Access;
use super::table::{Division, Table};
use super::{Corrections, Reason};
use crate::cache::Binding;
use crate::pg::Oid;
use crate::pg::planner::{Clause, Rel, Root, Ticket};
use crate::pg::predicate::{self, Predicate};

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

#[derive(Debug, Default)]
pub struct Inspection {
    /// Not rounded, and not clamped to one.
    pub rows: f64,
    pub lines: Vec<Line>,
    /// The time spent in the model itself.
    pub model_time: Duration,
}

struct Watch {
    ticket: Ticket,
    wants_lines: bool,
    found: Inspection,
}

thread_local! {
    static WATCH: RefCell<Option<Watch>> = const { RefCell::new(None) };
    static MODEL_TIME: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// Ends a watch, also after an error, and resumes the one that it was nested in.
struct Outer(Option<Watch>, Option<Duration>);

impl Outer {
    fn suspend(watch: Option<Watch>) -> Self {
        Self(
            WATCH.replace(watch),
            MODEL_TIME.replace(Some(Duration::ZERO)),
        )
    }
}

impl Drop for Outer {
    fn drop(&mut self) {
        WATCH.set(self.0.take());
        MODEL_TIME.set(self.1);
    }
}

pub(super) fn is_watching(root: Root) -> bool {
    WATCH.with_borrow(|watch| {
        watch
            .as_ref()
            .is_some_and(|watch| root.has_ticket(watch.ticket))
    })
}

#[inline]
pub(super) fn timed<R>(work: impl FnOnce() -> R) -> R {
    let Some(so_far) = MODEL_TIME.get() else {
        return work();
    };
    let start = Instant::now();
    let result = work();
    MODEL_TIME.set(Some(so_far + start.elapsed()));
    result
}

/// For a table. Raises the executor's error if the user may not run the query.
pub fn of_table(predicate: &Predicate, wants_lines: bool) -> Inspection {
    let ticket = Ticket::new();
    let found = Inspection::default();
    let _outer = Outer::suspend(Some(Watch {
        ticket,
        wants_lines,
        found,
    }));
    let query = predicate.rewrite();
    query.is_permitted(true);
    query.planned_rows(Some(ticket));
    let found = WATCH.take().map(|watch| watch.found).unwrap_or_default();
    let model_time = MODEL_TIME.get().unwrap_or_default();
    Inspection {
        model_time,
        ..found
    }
}

/// The named relation's paths are the last to be built, so by then all is known.
pub(super) fn observe(rel: Rel, corrections: Option<&Corrections>) {
    if rel.range_index() != 1 || !is_watching(rel.root) {
        return;
    }
    let wants_lines =
        WATCH.with_borrow(|watch| watch.as_ref().is_some_and(|watch| watch.wants_lines));
    let mut found = Inspection::default();
    for scan in rel
        .root
        .rels()
        .filter(|scan| !scan.is_parent() && !scan.is_dummy())
    {
        let relation = scan.relation();
        match corrections
            .and_then(|all| all.get(&scan.range_index()))
            .unwrap_or(&Err(Reason::NoModel))
        {
            Ok(correction) => {
                found.rows += correction.rows;
                if wants_lines {
                    let (table, rows) = (&correction.table, correction.freshness.rows);
                    let left = |clauses: &[Clause]| scan.selectivity(clauses.iter().copied());
                    found.lines.extend(lines(
                        table,
                        &correction.division,
                        rows,
                        correction.selectivity,
                        left,
                    ));
                }
            }
            Err(reason) => {
                found.rows += scan.rows();
                found
                    .lines
                    .push(left_to_core(relation, scan.rows(), *reason));
            }
        }
    }
    WATCH.with_borrow_mut(|watch| {
        watch
            .iter_mut()
            .for_each(|watch| watch.found = std::mem::take(&mut found))
    });
}

pub fn left_to_core(relation: Option<Oid>, rows: f64, reason: Reason) -> Line {
    Line {
        relation,
        rows: Some(rows),
        note: format!("left to PostgreSQL: {}", reason.describe()),
        ..Line::default()
    }
}

/// For a view, which the planner only ever sees expanded. The caller has checked privileges.
pub fn of_view(predicate: &Predicate, binding: Rc<Binding>, wants_lines: bool) -> Inspection {
    let (root, clauses) = predicate.clauses();
    let rows = binding.stored.record.definition.baselines[binding.member].rows;
    let table = Table::new(root, 1, binding, Access::default(), Rc::default());
    let mut division = table.divide(clauses.into_iter().map(Clause::bare));
    let outer = Outer::suspend(None);
    let selectivity = table.selectivity(division.region());
    let model_time = MODEL_TIME.get().unwrap_or_default();
    drop(outer);

    let planned_rows = |clauses: &[Clause]| {
        let clauses: Vec<_> = clauses.iter().map(|clause| clause.expr).collect();
        predicate
            .restricted_to(&clauses)
            .rewrite()
            .planned_rows(None)
    };
    let left = |clauses: &[Clause]| match clauses {
        [] => 1.0,
        _ => (planned_rows(clauses) / planned_rows(&[]).max(1.0)).min(1.0),
    };
    Inspection {
        rows: rows * selectivity * left(&Vec::from_iter(division.left.iter().map(|left| left.0))),
        lines: if wants_lines {
            lines(&table, &division, rows, selectivity, left)
        } else {
            Vec::new()
        },
        model_time,
    }
}

/// The steps from the trained rows to the estimate. `left` is core's selectivity for clauses.
fn lines(
    table: &Table,
    division: &Division,
    rows: f64,
    selectivity: f64,
    left: impl Fn(&[Clause]) -> f64,
) -> Vec<Line> {
    let (stored, relation) = (&table.binding.stored, table.binding.relation);
    let line = |factor: Option<f64>, rows: f64, note: &str| Line {
        relation: Some(relation),
        factor,
        rows: Some(rows),
        note: note.to_owned(),
        ..Line::default()
    };
    let trained = stored.model().rows() as f64;
    let mut lines = vec![line(None, trained, "rows at training")];

    let mut steps = Vec::new();
    let region = Division {
        modelled: division.modelled.clone(),
        left: Vec::new(),
    }
    .region();
    let learned = table.explain(region, |step| {
        steps.push((
            step.term,
            step.block,
            step.columns.to_vec(),
            step.given.to_vec(),
            step.factor,
        ));
    });
    let terms = steps.last().map_or(0, |step| step.0 + 1);
    let (mut current_term, mut running) = (0, trained);
    for (term, block, columns, given, factor) in steps {
        running = factor
            * if std::mem::replace(&mut current_term, term) == term {
                running
            } else {
                trained
            };
        let reads =
            |m: &&super::table::Modelled| m.translation.columns.iter().any(|c| columns.contains(c));
        let mut clauses: Vec<_> = division
            .modelled
            .iter()
            .filter(reads)
            .map(|m| predicate::deparse(m.clause.expr, relation))
            .collect();
        if stored
            .member_column()
            .is_some_and(|member| columns.contains(&member))
        {
            clauses.push("(in this table)".to_owned());
        }
        let source = match block.map(|block| &stored.model().blocks()[block]) {
            Some(block) if block.is_exact() => "exact block",
            Some(_) => "fitted block",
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
                .filter_map(|column| stored.column_name(column))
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
    let note = if terms > 1 {
        "sum of the alternatives"
    } else {
        "limited by what each column allows"
    };
    adjust(trained * table.share() * learned, note);
    adjust(rows * learned, "scaled to the table's present size");
    adjust(
        rows * selectivity,
        "blended with PostgreSQL's estimate for the changed rows",
    );

    let mut clauses = Vec::new();
    for &(clause, reason) in &division.left {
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
