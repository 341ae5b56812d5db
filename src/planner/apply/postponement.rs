//! Spares core the estimates that a model is about to replace, and the index paths that would rest
//! on them.
//!
//! Without this, planning a filter on one table takes 11% to 25% more instructions, and a first
//! page 12%. Nothing that core derives from a placeholder is kept: the table is sized and given
//! paths again.

use smallvec::SmallVec;

use crate::cache;
use crate::pg::expr::NodeId;
use crate::pg::planner::{Rel, StatisticsRead};
use crate::planner::statement;

/// Any selectivity would do.
const PLACEHOLDER: f64 = 0.9;

/// Core reads statistics only once it has a table's clauses, and no other hook runs before it sizes
/// it.
pub fn begin(read: StatisticsRead) {
    let Some(level) = statement::level(read.root).filter(|level| !level.is_described()) else {
        return;
    };
    if level.bypass(read.root).is_some() {
        return;
    }
    let waiting = level
        .opened
        .borrow()
        .get(&read.entry)
        .filter(|table| table.postponed.is_none())
        .cloned();
    let Some(table) = waiting else {
        return;
    };
    let Some(rel) = read
        .root
        .rel(table.range_index)
        .filter(|rel| rel.rows() == 0.0 && !rel.is_parent())
    else {
        return;
    };
    let mut postponed = SmallVec::new();
    // Foreign and sampled tables are sized by code that we cannot have run again in every case.
    if !rel.is_foreign() && !rel.is_sampled() && cache::binding(table.relation).is_some() {
        for clause in rel
            .clauses()
            .into_iter()
            .filter(|clause| clause.is_unestimated())
        {
            clause.replace_selectivity(PLACEHOLDER);
            postponed.push(clause.id());
        }
    }
    if !postponed.is_empty() {
        rel.hide_indexes();
    }
    if let Some(table) = level.opened.borrow_mut().get_mut(&read.entry) {
        table.postponed = Some(postponed);
    }
}

pub fn end(rel: Rel, postponed: &[NodeId]) {
    for clause in rel
        .clauses()
        .into_iter()
        .filter(|clause| postponed.contains(&clause.id()))
    {
        clause.forget_selectivity();
    }
    rel.show_indexes();
}
