//! Gives up an intersection of indexes that reads many entries to save a few pages in memory.
//!
//! Core charges each fetched row for a page from disk, and so would read 500 index entries to spare
//! itself one. Take a search within a tenant of 260 rows: with their true number, it adds a scan of
//! all tenants' 40,000 matches.

use super::probes;
use crate::pg::planner::{Path, Paths, Rel};
use crate::pg::session;
use crate::planner::level::Level;

/// Tests that cost more than so many operators are expensive, as in core's `make_sort_input_target`.
const EXPENSIVE_OPERATORS: f64 = 10.0;

pub fn give_up_wasteful(level: &Level, paths: &mut Paths) {
    let Some(rel) = paths.rel.as_base().filter(|rel| rel.indexes() > 1) else {
        return;
    };
    if !level.policy.discounts_probes
        || !paths
            .iter()
            .any(|path| savings_in_vain(rel, path).is_some())
    {
        return;
    }
    // Without its savings, it loses to its narrowest index alone, whose cost stays core's.
    paths.recost_whole_scans(|path| {
        if let Some(savings) = savings_in_vain(rel, path) {
            path.set_costs(path.startup_cost(), path.total_cost() + savings);
        }
    });
}

/// The most that core credits an intersection with for the rows that it does not fetch, if fetching
/// those from memory would cost less than reading its further indexes does.
fn savings_in_vain(rel: Rel, path: Path) -> Option<f64> {
    if path.index().is_some() || !path.required_rels().is_empty() {
        return None;
    }
    let indexes = path.indexes().into_iter();
    let narrowest = indexes.map(|index| index.selectivity()).reduce(f64::min)?;
    let share_of_page = probes::share_of_page_costs(rel)?;
    let settings = session::cost_settings();

    let fetched = path.share_fetched() * rel.tuples();
    let per_row = (path.total_without_pages(rel)? - path.startup_cost()) / fetched.round().max(1.0);
    // A function such as `to_tsvector` takes far longer than its cost says, so it is worth sparing.
    if per_row > settings.cpu_tuple_cost + EXPENSIVE_OPERATORS * settings.cpu_operator_cost {
        return None;
    }
    let spared_rows = narrowest * rel.tuples() - fetched;
    let further_entries = (path.share_in_bitmaps() - narrowest) * rel.tuples();
    let in_memory = spared_rows * (per_row + share_of_page * settings.random_page_cost);
    if in_memory >= further_entries * (settings.cpu_index_tuple_cost + settings.cpu_operator_cost) {
        return None;
    }
    Some(spared_rows * (per_row + settings.random_page_cost))
}
