//! Costs a parameterized scan for the keys that probe it, which need not be average ones.

use super::level::Level;
use crate::pg::planner::{AnyRel, Clause, Path, PathKind, Rel};
use crate::pg::session;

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
    let paths = AnyRel::from(rel).paths();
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
    }
}
