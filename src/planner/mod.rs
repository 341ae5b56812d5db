//! The planner hooks, which hand estimates to the planner.
//!
//! PostgreSQL has no hook for selectivities, and sizes every relation before it builds any path.
//! So at the first path hook of a query level we correct all of its modelled tables, and rebuild
//! the paths of the one relation that already has them.

mod indexes;
mod level;
mod postponement;
mod scans;

use crate::clauses::Reason;
use crate::estimate::trace_of;
use crate::pg::Oid;
use crate::pg::planner::{EntryId, Rel, Root};
use crate::{cache, settings};
use level::{Level, Pending};
use postponement::Postponement;

pub fn relation_opened(rel: Rel, relation: Oid) {
    if (settings::ENABLE.get() || trace_of(rel.root).is_some())
        && let Some(binding) = cache::binding(relation)
    {
        let table = Pending {
            range_index: rel.range_index(),
            binding,
            postponement: None,
        };
        Level::open(rel.root)
            .pending
            .borrow_mut()
            .insert(rel.entry_id(), table);
    }
}

pub fn statistics_read(root: Root, entry: EntryId) {
    if let Some(level) = Level::of(root)
        && let Some(table) = level.pending.borrow_mut().get_mut(&entry)
        && let Some(unsized_rel) = root.rel(table.range_index).filter(|rel| rel.rows() == 0.0)
    {
        table
            .postponement
            .get_or_insert_with(|| Postponement::of(unsized_rel));
    }
}

pub fn paths_built(rel: Rel) {
    let level = Level::of(rel.root);
    let scan = level.as_ref().and_then(|level| {
        if level.scans.get().is_none() && scans::correct_all(rel.root, level) {
            // Even a table with no model has paths whose costs depend on the other tables' rows.
            rel.rebuild_paths();
        }
        level.scan(rel)
    });
    let estimate = scan
        .unwrap_or(Err(Reason::NoModel))
        .map(|scan| &scan.estimate);
    if let Ok(estimate) = estimate {
        indexes::correct_intersections(rel, estimate);
    }
    if let Some(trace) = trace_of(rel.root)
        && !rel.is_parent()
        && !rel.is_dummy()
    {
        trace.scan(rel, estimate);
    }
}
