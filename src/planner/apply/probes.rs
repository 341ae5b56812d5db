//! Costs a nested loop's inner scan for the keys that probe it, and for pages that are in memory.

use code_estimate::tuning::{
    BUFFERED_PAGE_COST, CACHED_PAGE_COST, RECOST_FACTOR, SHARED_BUFFERS_SHARE, SYSTEM_CACHE_SHARE,
};

use crate::pg::planner::{Clause, Costs, IndexPath, Path, PathKind, Paths, Rel};
use crate::pg::session;
use crate::planner::describe::joins;
use crate::planner::level::Level;

/// Corrects each parameterized path along a link, for the least outer side that it needs.
pub fn correct(level: &Level, paths: &mut Paths) {
    let Some(rel) = paths.rel.as_base().filter(|_| level.has_joins()) else {
        return;
    };
    let page_cost = share_of_page_costs(rel).filter(|_| level.policy.discounts_probes);
    let probes = Vec::from_iter(paths.iter().filter(|path| !path.required_rels().is_empty()));
    let searches = Vec::from_iter(
        probes
            .iter()
            .map(|&path| correct_path(level, rel, path, page_cost)),
    );
    if searches
        .iter()
        .all(|search| matches!(search, Search::Other))
    {
        return;
    }
    // Core has dropped what seemed dearer for an average key, and with pages from disk.
    let mut may_have_beaten_better = false;
    for (&path, search) in probes.iter().zip(&searches) {
        match search {
            Search::ByKey(weight) => {
                may_have_beaten_better |= weight.in_table > RECOST_FACTOR && has_filter(rel, path)
            }
            Search::Combined => may_have_beaten_better = true,
            Search::Other => {
                let total = cost_for_heaviest_key(level, rel, path, page_cost);
                if let Some(total) = total.filter(|&total| total < path.total_cost()) {
                    path.set_total_cost(total);
                }
            }
        }
    }
    if may_have_beaten_better && rel.indexes() > 1 {
        paths.reconsider_probes(|path| {
            if let Search::Other = correct_path(level, rel, path, page_cost)
                && let Some(total) = cost_for_heaviest_key(level, rel, path, page_cost)
            {
                path.set_total_cost(total);
            }
        });
    }
    if let Some(share) = page_cost.filter(|_| !rel.clauses().is_empty()) {
        paths.recost_whole_scans(|path| discount_search(rel, path, share));
    }
}

/// How a probe finds its rows.
enum Search {
    /// In one index, by a link's key.
    ByKey(KeyWeight),
    /// In several indexes, and along a link.
    Combined,
    Other,
}

/// Whether it fetches rows only to reject them.
fn has_filter(rel: Rel, probe: Path) -> bool {
    let mut clauses = rel.clauses().into_iter().chain(probe.parameter_clauses());
    clauses.any(|clause| !probe.index().is_some_and(|index| index.applies(clause)))
}

/// The probes along a link compete with the table's other searches, whose pages are just as cached.
/// Without this, a nested loop would fetch several times as many rows, and seem the cheaper.
fn discount_search(rel: Rel, path: Path, share: f64) {
    if path.share_fetched() < 1.0
        && let Some(without_pages) = path.total_without_pages(rel)
    {
        let pages = 1.0 + path.share_fetched() * rel.tuples();
        let total = without_pages + pages * share * session::cost_settings().random_page_cost;
        if total < path.total_cost() {
            path.set_total_cost(total);
        }
    }
}

/// Along no link, nothing says which keys will probe. Such a probe gains on core's verdict only as
/// far as it would for its heaviest key, or a guess would beat a probe that pays for its true keys.
fn cost_for_heaviest_key(
    level: &Level,
    rel: Rel,
    path: Path,
    page_cost: Option<f64>,
) -> Option<f64> {
    let index = path.index()?;
    let average = (index.selectivity() * rel.tuples()).max(1.0);
    let times = (most_rows_found(level, rel, index)? / average).max(1.0);
    let weight = KeyWeight {
        in_index: times,
        in_table: times,
    };
    cost_for_keys(rel, path, &weight, page_cost)
}

/// `None` unless it scans through one index.
fn cost_for_keys(rel: Rel, path: Path, weight: &KeyWeight, page_cost: Option<f64>) -> Option<f64> {
    let (index, settings) = (path.index()?, session::cost_settings());
    let mut total = weight.scale(path.costs()?);
    if let Some(share) = page_cost
        && let Some(without_pages) = path.costs_without_pages(rel)
    {
        // One page of the index, and one for each row.
        let pages = 1.0 + weight.in_table * (index.selectivity() * rel.tuples()).max(1.0);
        total = total.min(weight.scale(without_pages) + pages * share * settings.random_page_cost);
    }
    Some(total + index.share_read_in_vain(rel) * rel.tuples() * settings.cpu_index_tuple_cost)
}

/// By one search of the index. `None` unless the model knows a column that it searches for one value.
fn most_rows_found(level: &Level, rel: Rel, index: IndexPath) -> Option<f64> {
    let (table, keys) = (level.table(rel.range_index())?, index.keys());
    let of_position = |position: usize| {
        let (column, _) = table.columns().leaf(keys.get(position)?.expr)?;
        (table.scan.is_usable(column)).then(|| table.most_rows_of_a_value(column))
    };
    let positions = index.fixed_positions().into_iter();
    positions.filter_map(of_position).reduce(f64::min)
}

/// What a page of the table costs, as a share of the page costs. `None` if it is too large to stay
/// in memory.
///
/// Core charges a probe for pages from disk. That did no harm while it expected too few probes.
/// With their true number, it would sooner read the whole table than a hundredth of it: without
/// this, 130 of 606 queries by Stack Exchange's users change their plans, and do twice the work.
pub fn share_of_page_costs(rel: Rel) -> Option<f64> {
    let (settings, pages) = (session::cost_settings(), f64::from(rel.pages()));
    if pages <= SHARED_BUFFERS_SHARE * settings.shared_buffers.min(settings.effective_cache_size) {
        Some(BUFFERED_PAGE_COST)
    } else if pages <= SYSTEM_CACHE_SHARE * settings.effective_cache_size {
        Some(CACHED_PAGE_COST)
    } else {
        None
    }
}

fn correct_path(level: &Level, rel: Rel, path: Path, page_cost: Option<f64>) -> Search {
    let clauses = path.parameter_clauses();
    if clauses.is_empty() {
        return Search::Other;
    }
    let Some(probe) = joins::probe(level, rel, &path.required_rels(), &clauses) else {
        return Search::Other;
    };
    let (mut linked, mut others) = (Vec::<Clause>::new(), Vec::new());
    for (position, &clause) in clauses.iter().enumerate() {
        if probe.clauses.contains(&position) {
            linked.push(clause)
        } else if !probe.agreed.contains(&position) {
            others.push(clause)
        }
    }
    path.set_rows((rel.rows() * probe.returned * rel.probe_selectivity(&others)).min(rel.rows()));

    // An index that does not search by the key reads the same for every probe.
    let searches_by_key = |index: &IndexPath| linked.iter().any(|&clause| index.applies(clause));
    let Some(index) = path.index().filter(searches_by_key) else {
        if !matches!(path.kind(), PathKind::Bitmap(None)) {
            return Search::Other;
        }
        if let Some(share) = page_cost {
            discount_search(rel, path, share);
        }
        return Search::Combined;
    };
    let weight = match probe.fetched {
        Some(fetched) if !index.finds_one_row() => {
            KeyWeight::new(rel, index, rel.probe_selectivity(&linked), fetched)
        }
        _ => KeyWeight::AVERAGE,
    };
    if let Some(total) = cost_for_keys(rel, path, &weight, page_cost) {
        path.set_total_cost(total);
    }
    Search::ByKey(weight)
}

/// The work for the keys that really probe an index, over that for the key which core supposes.
struct KeyWeight {
    in_index: f64,
    in_table: f64,
}

impl KeyWeight {
    const AVERAGE: Self = Self {
        in_index: 1.0,
        in_table: 1.0,
    };

    /// From the key's two selectivities.
    fn new(rel: Rel, index: IndexPath, by_core: f64, by_model: f64) -> Self {
        // Core charges for at least one row.
        let rows = |selectivity: f64| (selectivity * rel.tuples()).max(1.0);
        let of_other_clauses = index.selectivity() / by_core.max(f64::MIN_POSITIVE);
        Self {
            // Never lowered: other clauses may make it read many more entries than it returns.
            in_index: (rows(by_model) / rows(by_core)).max(1.0),
            in_table: rows(by_model * of_other_clauses) / rows(index.selectivity()),
        }
    }

    fn scale(&self, costs: Costs) -> f64 {
        costs.fixed + self.in_index * costs.in_index + self.in_table * costs.in_table
    }
}
