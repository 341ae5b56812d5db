//! A table's way through the planner: opened, sized, and given paths.

use code_estimate::Reason;

use super::{indexes, intersections, probes, scans};
use crate::cache;
use crate::pg::Oid;
use crate::pg::planner::{Paths, Planning, Rel};
use crate::planner::decision::Decision;
use crate::planner::describe::bypass::Bypass;
use crate::planner::level::{Level, OpenedTable};
use crate::planner::{describe, statement};

pub fn table_opened(rel: Rel, relation: Oid) {
    if statement::is_enabled(rel.root) && cache::may_have_model(relation) && !needs_no_state(rel) {
        let level = statement::open_level(rel.root);
        let table = OpenedTable {
            range_index: rel.range_index(),
            relation,
            postponed: None,
        };
        level.opened.borrow_mut().insert(rel.entry_id(), table);
        level.has_new_tables.set(true);
    }
}

/// A lookup by key would be bypassed anyway, and is so short that even making the statement's state
/// shows in its time.
fn needs_no_state(rel: Rel) -> bool {
    let root = rel.root;
    root.is_outermost()
        && rel.is_plain_lookup()
        && !statement::has_begun(root)
        && !statement::is_recorded(root)
}

pub fn scans_built(paths: &mut Paths) {
    let root = paths.rel.root;
    let level = statement::level(root).or_else(|| {
        let may_read_models = statement::has_begun(root) && root.rels().any(Rel::is_subquery);
        (may_read_models || statement::is_recorded(root)).then(|| statement::open_level(root))
    });
    let (Some(level), Some(rel)) = (level, paths.rel.as_base()) else {
        return;
    };
    if let Some(reason) = level
        .bypass(root)
        .and_then(|bypass| Bypass::confirmed_by(bypass, paths))
    {
        record(&level, rel, reason);
        return;
    }
    // Core sizes all of a level's tables before it builds any path, and has built only this one's.
    // Even a table with no model has paths whose costs depend on the other tables' rows.
    if level.has_new_tables.replace(false) && scans::resize_all(&level, root) {
        paths.rebuild_scans();
    }
    record(&level, rel, Reason::NoModel);
    let relation = level.relation(rel.range_index());
    if !rel.is_parent() && relation.is_some_and(|relation| relation.is_trained()) {
        Planning::note_served();
    }
    if let Some(table) = level.table(rel.range_index()).filter(|_| !rel.is_parent()) {
        indexes::correct_intersections(&level, &table, paths);
        intersections::give_up_wasteful(&level, paths);
        probes::correct(&level, paths);
    }
}

fn record(level: &Level, rel: Rel, otherwise: Reason) {
    if level.record.is_kept()
        && !rel.is_parent()
        && !rel.is_dummy()
        && let Some(table) = rel.relation()
    {
        let otherwise = if cache::binding(table).is_some() {
            otherwise
        } else {
            Reason::NoModel
        };
        level
            .record
            .add(|| Decision::Scan(describe::scans::decision(level, rel, table, otherwise)));
    }
}
