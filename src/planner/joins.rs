//! Gives joins the models' sizes.
//!
//! Core sizes a join and builds its first paths before any hook runs. So those paths are built again.

use super::level::{Level, aliases};
use super::{groups, limits, probes};
use crate::estimate::{JoinSize, TracedStep, trace_of};
use crate::pg::planner::{AnyRel, Join, JoinKind, Path, PathKind, RelSet, Root};
use crate::settings;

/// Paths whose rows are off by less than this factor keep their costs.
const CLOSE: f64 = 1.1;
const CLOSE_IN_TRIAL: f64 = 3.0;
/// A join of so many rows runs far longer than it takes to cost each way to make it twice.
const LARGE: f64 = 100_000.0;

/// Returns whether this way's paths were built again.
pub fn join_built(join: Join) -> bool {
    let Some(level) = Level::of(join.rel.root)
        .filter(|level| level.is_corrected.get() && !level.is_rebuilding.get())
    else {
        return false;
    };
    let rebuild = |is_unwanted: &dyn Fn(Path) -> bool| {
        level.is_rebuilding.set(true);
        join.rebuild(is_unwanted);
        level.is_rebuilding.set(false);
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
    let is_large = !is_trial && rows.is_some_and(|rows| rows > LARGE);
    if is_large && align_selectivity(join) {
        // This way's paths may have beaten the earlier ways' by costs that were too low.
        let earlier = level.earlier_paths.borrow_mut().remove(&join.rel.rels());
        earlier
            .into_iter()
            .for_each(|paths| join.restore_paths(paths));
        is_off = true;
    }
    let is_own = |path: Path| matches!(path.kind(), PathKind::Join { outer, is_nested_loop, .. } if (is_off || is_nested_loop) && outer.rels() == join.outer.rels());
    let was_rebuilt = !is_trial && probes::with_heavier_probes(&level, join, || rebuild(&is_own));
    let may_memoize = !is_trial && groups::repeats_keys(&level, join);
    if (is_off || may_memoize) && !was_rebuilt {
        rebuild(&is_own);
    }
    limits::correct_join(&level, join.rel);
    if is_large {
        level
            .earlier_paths
            .borrow_mut()
            .insert(join.rel.rels(), join.copy_paths());
    }
    is_off || may_memoize || was_rebuilt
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

/// Merge and hash joins count their rows from a clause's cached selectivity, which another join has
/// left there. Makes it give this join's rows, and returns whether it was far off.
fn align_selectivity(join: Join) -> bool {
    const FAR: f64 = 1.3;
    let (clauses, _) = join.clauses();
    let Some(&clause) = clauses
        .iter()
        .find(|clause| join.kind() == JoinKind::Inner && clause.equated().is_some())
    else {
        return false;
    };
    let factor = join.rel.rows()
        / (join.outer.rows() * join.inner.rows() * join.inner_selectivity(&clauses));
    let is_far = factor.is_finite() && !(1.0 / FAR..FAR).contains(&factor);
    if is_far {
        clause.replace_selectivity((factor * join.inner_selectivity(&[clause])).min(1.0));
    }
    is_far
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
