//! Costs a parameterized scan for the keys that probe it, which need not be average ones.

use std::rc::Rc;

use super::level::{Level, Probed};
use crate::pg::planner::{AnyRel, Clause, Join, Path, PathKind, Rel};
use crate::pg::session;

/// A larger outer side has the join's paths built again if its probes find this many times the rows.
const NOTABLE: f64 = 2.0;
/// In a cached table, a probe takes no longer than scanning this many rows, and so many more for
/// each row that it fetches.
const ROWS_PER_PROBE: f64 = 10.0;
const ROWS_PER_FETCH: f64 = 4.0;
/// The same if the table fits only in the operating system's cache.
const ROWS_PER_READ: f64 = 16.0;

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

/// What each row costs in the table's best scan, and how many of those a fetch is worth. `None` if
/// the table is too large to stay in memory.
///
/// Core charges a probe for a page from disk. That did no harm while it expected too few probes.
/// With their true number, it would sooner read the whole table than a hundredth of it.
fn cost_of_scanned_row(rel: Rel, paths: &[Path]) -> Option<(f64, f64)> {
    let scan = paths.iter().find(|path| path.required_rels().is_empty())?;
    let share = match scan.kind() {
        PathKind::Sequential => 1.0,
        PathKind::Index(index) | PathKind::Bitmap(Some(index)) => index.selectivity(),
        _ => return None,
    };
    let (buffers, cache) = session::cache_pages();
    let rows_per_fetch = match rel.pages() {
        pages if pages <= buffers.min(cache) / 2 => ROWS_PER_FETCH,
        pages if pages <= cache / 4 => ROWS_PER_READ,
        _ => return None,
    };
    Some((
        scan.total_cost() / (share * rel.tuples()).max(1.0),
        rows_per_fetch,
    ))
}

/// Corrects each parameterized path for the least outer side that it needs.
pub fn correct_scan(level: &Level, rel: Rel) {
    let Some(graph) = level.graph.get() else {
        return;
    };
    let (paths, mut probed) = (AnyRel::from(rel).paths(), Vec::new());
    let scanned_row = cost_of_scanned_row(rel, &paths);
    for path in paths {
        let (outer, clauses) = (path.required_rels(), path.parameter_clauses());
        let Some(probe) = (!clauses.is_empty())
            .then(|| graph.probe(&outer, rel.top(), rel, &clauses))
            .flatten()
        else {
            continue;
        };
        let others: Vec<Clause> = clauses
            .iter()
            .copied()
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
        if let PathKind::Index(index) | PathKind::Bitmap(Some(index)) = path.kind()
            && let Some((scanned_row, rows_per_fetch)) = scanned_row
        {
            let fetched = rel.tuples()
                * index.selectivity()
                * work_ratio(rel, rel.probe_selectivity(&probe.clauses), probe.fetched);
            let cached =
                path.startup_cost() + 2.0 * session::row_and_page_costs().0 * fetched.max(1.0);
            let most = cached.max(scanned_row * (ROWS_PER_PROBE + rows_per_fetch * fetched));
            path.set_costs(path.startup_cost(), path.total_cost().min(most));
        }
        if !probe.is_unique {
            probed.push(Probed { path, outer, probe });
        }
    }
    level
        .probed
        .borrow_mut()
        .insert(rel.range_index(), probed.into());
}

/// Runs `rebuild` with the inner table's paths corrected for this outer side, if that differs much
/// from the least one. Returns whether it did.
pub fn with_heavier_probes(level: &Level, join: Join, rebuild: impl FnOnce()) -> bool {
    let of_inner = |rel: Rel| {
        Some((
            rel,
            level.graph.get()?,
            Rc::clone(level.probed.borrow().get(&rel.range_index())?),
        ))
    };
    let Some((rel, graph, probed)) = join
        .inner
        .as_base()
        .filter(|rel| rel.is_base())
        .and_then(of_inner)
    else {
        return false;
    };
    let outer = join.outer.rels();
    let heavier = |before: &Probed| {
        // Another extension's hook may have had the path freed since.
        (before.outer != outer
            && before.outer.is_subset_of(&outer)
            && join.inner.paths().contains(&before.path))
        .then_some(())?;
        let (path, now) = (before.path, graph.probe_again(&before.probe, &outer)?);
        let work = work_ratio(rel, before.probe.fetched, now.fetched);
        let more_rows = now.returned / before.probe.returned.max(f64::MIN_POSITIVE);
        (work > NOTABLE).then(|| (path, path.rows(), path.total_cost(), work, more_rows))
    };
    let changes: Vec<_> = probed.iter().filter_map(heavier).collect();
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
