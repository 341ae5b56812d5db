//! Gives joins the models' sizes.
//!
//! Core sizes a join and builds its first paths before any hook runs. So those paths are built again.

use super::level::{Level, aliases};
use super::{groups, limits};
use crate::estimate::{JoinSize, TracedStep, trace_of};
use crate::pg::planner::{AnyRel, Join, RelSet, Root};
use crate::settings;

/// Paths whose rows are off by less than this factor keep their costs.
const CLOSE: f64 = 1.1;
const CLOSE_IN_TRIAL: f64 = 3.0;

/// Returns whether this way's paths were built again.
pub fn join_built(join: Join) -> bool {
    let Some(level) = Level::of(join.rel.root)
        .filter(|level| level.is_corrected.get() && !level.is_rebuilding.get())
    else {
        return false;
    };
    let is_trial = join.is_trial();
    if level.is_trying.replace(is_trial) && !is_trial {
        // The trials' sizes were rough.
        level.joins.borrow_mut().clear();
    }
    let is_new = !level.joins.borrow().contains_key(&join.rel.rels());
    let mut is_off = is_new && groups::correct_unique_side(&level, join);
    let rows = rows_of(&level, join);
    if let Some(rows) = rows.filter(|&rows| rows != join.rel.rows()) {
        is_off |= rows.max(join.rel.rows())
            > if is_trial { CLOSE_IN_TRIAL } else { CLOSE } * rows.min(join.rel.rows());
        join.resize(rows);
    }
    if is_off {
        level.is_rebuilding.set(true);
        join.rebuild();
        level.is_rebuilding.set(false);
    }
    limits::correct_join(&level, join.rel);
    is_off
}

/// The join's rows, if the models know them. They are found once, by the first way to make it.
fn rows_of(level: &Level, join: Join) -> Option<f64> {
    let rels = join.rel.rels();
    if let Some(known) = level.joins.borrow().get(&rels) {
        return known.map(|(rows, _)| rows);
    }
    let size = match join.rel.parent_rels() {
        Some(parents) => of_partitions(level, join.rel, &parents),
        None => level
            .graph
            .get()
            .and_then(|graph| graph.size(join, settings::ENABLE_GROUPS.get()))
            .map(apply),
    };
    let size = size.map(|(rows, method)| (rows.clamp(1.0, 1e100).round_ties_even(), method));
    level.joins.borrow_mut().insert(rels, size);
    size.map(|(rows, _)| rows)
}

/// Hash, merge and Memoize costs, and the sizes of parameterized joins, read the clauses' caches.
fn apply(size: JoinSize) -> (f64, &'static str) {
    for (clause, of_pairs, of_left_rows) in size.selectivities {
        clause.replace_selectivity(of_pairs);
        clause.set_outer_selectivity(of_left_rows);
    }
    (size.rows, size.method)
}

/// A join of partitions has the share of its parents' join that its largest table has of its own.
fn of_partitions(level: &Level, join: AnyRel, parents: &RelSet) -> Option<(f64, &'static str)> {
    let (rows, method) = (*level.joins.borrow().get(parents)?)?;
    let largest = join
        .rels()
        .iter()
        .filter_map(|index| join.root.rel(index))
        .max_by(|a, b| a.top().rows().total_cmp(&b.top().rows()))?;
    Some((rows * largest.rows() / largest.top().rows(), method))
}

pub fn level_planned(root: Root) {
    let Some(trace) = trace_of(root) else {
        return;
    };
    let level = Level::of(root);
    for (rels, rows) in AnyRel::cheapest_joins(root).into_iter().rev() {
        let method = level
            .as_ref()
            .and_then(|level| Some((*level.joins.borrow().get(&rels)?)?.1));
        let why_not = match settings::ENABLE_JOINS.get() {
            true => "it equates no modelled columns of two tables that have models",
            false => "code.enable_joins is off",
        };
        let note = method.unwrap_or(why_not).to_owned();
        trace.step(TracedStep {
            kind: "join",
            relations: aliases(root, &rels),
            is_modelled: method.is_some(),
            rows,
            note,
        });
    }
}
