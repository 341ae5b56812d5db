//! A table's way through the planner: opened, sized, and given paths.

use super::level::{Level, Opened};
use super::postponement::Postponement;
use super::stakes::{self, Stakes};
use super::{indexes, limits, probes, scans};
use crate::clauses::Reason;
use crate::estimate::trace_of;
use crate::pg::Oid;
use crate::pg::planner::{EntryId, Rel, Root};
use crate::{cache, settings};

pub fn relation_opened(rel: Rel, relation: Oid) {
    if (settings::ENABLE.get() || trace_of(rel.root).is_some()) && cache::may_have_model(relation) {
        let table = Opened {
            range_index: rel.range_index(),
            relation,
            postponement: None,
        };
        Level::open(rel.root)
            .opened
            .borrow_mut()
            .insert(rel.entry_id(), table);
    }
}

pub fn statistics_read(root: Root, entry: EntryId) {
    let Some(level) = Level::of(root)
        .filter(|level| !level.is_corrected.get() && level.stakes(root) == Stakes::Open)
    else {
        return;
    };
    let found = level.opened.borrow().get(&entry).map(|table| {
        (
            table.range_index,
            table.relation,
            table.postponement.is_some(),
        )
    });
    if let Some((range_index, relation, false)) = found
        && let Some(unsized_rel) = root
            .rel(range_index)
            .filter(|rel| rel.rows() == 0.0 && !rel.is_parent())
        && cache::binding(relation).is_some()
    {
        level
            .opened
            .borrow_mut()
            .entry(entry)
            .and_modify(|table| table.postponement = Some(Postponement::of(unsized_rel)));
    }
}

pub fn paths_built(rel: Rel) {
    let level = Level::of(rel.root);
    let scan = level.as_ref().map_or(Err(Reason::NoModel), |level| {
        match level.stakes(rel.root) {
            Stakes::Keys => return Err(Reason::NoModel),
            Stakes::FewRows(column) if stakes::is_planned_by(rel, column) => {
                return Err(Reason::NoModel);
            }
            _ => {}
        }
        if !level.is_corrected.replace(true) && scans::correct_all(rel.root, level) {
            // Even a table with no model has paths whose costs depend on the other tables' rows.
            rel.rebuild_paths();
        }
        level.scan(rel.range_index())
    });
    if rel.is_parent() {
        return;
    }
    if let Some(trace) = trace_of(rel.root).filter(|_| !rel.is_dummy()) {
        trace.scan(rel, scan.as_deref().map_err(|reason| *reason));
    }
    if let (Some(level), Ok(scan)) = (level, scan) {
        indexes::correct_intersections(rel, &scan);
        probes::correct_scan(&level, rel);
        limits::correct_scan(&level, &scan);
    }
}
