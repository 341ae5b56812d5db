//! Costs a parameterized scan for the keys that probe it, which need not be average ones.

use super::level::Level;
use crate::estimate::JoinGraph;
use crate::pg::planner::{AnyRel, Clause, Join, Path, PathKind, Rel};

/// A larger outer side has the join's paths built again if its probes find this many times the rows.
const NOTABLE: f64 = 2.0;

fn scale_run(path: Path, factor: f64) {
    path.set_costs(
        path.startup_cost(),
        path.startup_cost() + factor * (path.total_cost() - path.startup_cost()),
    );
}

/// How many times the work of `before` it is to fetch `after` of a table's rows. No probe is free.
fn work_ratio(rel: Rel, before: f64, after: f64) -> f64 {
    (after * rel.tuples()).max(1.0) / (before * rel.tuples()).max(1.0)
}

/// Corrects each parameterized path for the least outer side that it needs.
pub fn correct_scan(level: &Level, rel: Rel) {
    let Some(graph) = level.graph.get() else {
        return;
    };
    for path in AnyRel::from(rel).paths() {
        let (outer, clauses) = (path.required_rels(), path.parameter_clauses());
        let Some(probe) = (!clauses.is_empty())
            .then(|| graph.probe(&outer, rel.top(), rel, &clauses))
            .flatten()
        else {
            continue;
        };
        let others: Vec<Clause> = clauses
            .into_iter()
            .filter(|clause| !probe.clauses.contains(clause))
            .collect();
        path.set_rows(
            (rel.rows() * probe.returned * rel.probe_selectivity(&others)).min(rel.rows()),
        );
        if matches!(path.kind(), PathKind::Index(_) | PathKind::Bitmap(_)) {
            scale_run(
                path,
                work_ratio(rel, rel.probe_selectivity(&probe.clauses), probe.fetched),
            );
        }
    }
}

/// Runs `rebuild` with the inner table's paths corrected for this outer side, if that differs much
/// from the least one. Returns whether it did.
pub fn with_heavier_probes(graph: &JoinGraph, join: Join, rebuild: impl FnOnce()) -> bool {
    let outer = join.outer.rels();
    let Some(rel) = join
        .inner
        .as_base()
        .filter(|rel| rel.is_base() && !rel.is_parent() && outer.iter().nth(1).is_some())
    else {
        return false;
    };
    let heavier = |path: Path| {
        let (least, clauses) = (path.required_rels(), path.parameter_clauses());
        (!least.is_empty() && least.is_subset_of(&outer) && least != outer).then_some(())?;
        let (before, now) = (
            graph.probe(&least, rel, rel, &clauses)?,
            graph.probe(&outer, rel, rel, &clauses)?,
        );
        let work = work_ratio(rel, before.fetched, now.fetched);
        (work > NOTABLE).then(|| {
            (
                path,
                path.rows(),
                path.total_cost(),
                work,
                now.returned / before.returned.max(f64::MIN_POSITIVE),
            )
        })
    };
    let changes: Vec<_> = join.inner.paths().into_iter().filter_map(heavier).collect();
    if changes.is_empty() {
        return false;
    }
    for &(path, rows, _, work, more_rows) in &changes {
        scale_run(path, work);
        path.set_rows((rows * more_rows).min(rel.rows()));
    }
    rebuild();
    for (path, rows, total, ..) in changes {
        path.set_costs(path.startup_cost(), total);
        path.set_rows(rows);
    }
    true
}
