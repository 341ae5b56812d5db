//! Gives joins the models' sizes.
//!
//! Core sizes a join and builds its first paths before any hook runs, so those paths are built
//! again. The other ways to make the join come later, and find it corrected.

use code_estimate::tuning::{RECOST_FACTOR, RECOST_FACTOR_IN_TRIAL};
use code_estimate::{Estimate, JoinEstimate, JoinKind, Reason};

use super::merges;
use crate::pg::planner::{Clause, Join, Path, PathKind, Paths, Rel, Root};
use crate::planner::decision::{Decision, Obstacle};
use crate::planner::describe::{joins, obstacles};
use crate::planner::level::{JoinKey, Level, SizedJoin};
use crate::planner::statement;

pub fn sizes_joins(root: Root) -> bool {
    statement::level(root).is_some_and(|level| level.has_joins())
}

/// Returns whether this way's paths were built again, which has brought us here a second time.
pub fn join_built(join: &mut Join) -> bool {
    let Some(level) = statement::level(join.rel().root).filter(|level| level.has_joins()) else {
        return false;
    };
    let in_geqo_trial = join.is_in_geqo_trial();
    let key = JoinKey {
        relations: join.rel().rels(),
        in_geqo_trial,
    };
    let known = level.joins.borrow().get(&key).cloned();
    let sized = known.unwrap_or_else(|| {
        let sized = size(&level, join, in_geqo_trial);
        level.joins.borrow_mut().insert(key, sized.clone());
        sized
    });

    let mut is_outdated = level.policy.counts_groups && join.recount_unique_side();
    let (rows, before) = (sized.relation.rows().whole(), join.rel().rows());
    if sized.method.is_ok() && rows != before {
        join.paths.resize(rows);
        let tolerance = if in_geqo_trial {
            RECOST_FACTOR_IN_TRIAL
        } else {
            RECOST_FACTOR
        };
        is_outdated |= rows.max(before) > tolerance * rows.min(before);
    }
    if is_outdated {
        join.rebuild();
        return true;
    }
    merges::correct(&level, join);
    false
}

fn size(level: &Level, join: &Join, in_geqo_trial: bool) -> SizedJoin {
    let estimate = estimate(level, join, in_geqo_trial);
    let rows = estimate
        .as_ref()
        .map_or(Estimate::guessed(join.rel().rows()), |estimate| {
            estimate.rows
        });
    SizedJoin {
        relation: joins::joined(level, join.rel().rels(), rows),
        method: estimate.map(|estimate| estimate.method),
    }
}

/// Also sets the clauses' cached selectivities, which hash, merge and Memoize costs read.
fn estimate(level: &Level, join: &Join, in_geqo_trial: bool) -> Result<JoinEstimate, Obstacle> {
    if !level.policy.sizes_joins {
        return Err(Reason::JoinsAreOff.into());
    }
    if join.is_sized_by_another() {
        return Err(Reason::SizedByAnother.into());
    }
    if let Some(parents) = join.rel().parent_rels() {
        return joins::of_partitions(level, join.rel(), parents, in_geqo_trial);
    }
    let clauses = join.clauses();
    let estimate = joins::estimate(level, join, &clauses)
        .ok_or_else(|| obstacles::of_join(level, join, &clauses.matching))?;
    for shares in &estimate.shares {
        let clause = clauses.matching[shares.position];
        clause.replace_selectivity(shares.of_pairs);
        clause.set_outer_selectivity(match join.kind() {
            JoinKind::Semi | JoinKind::Anti => shares.of_left_rows,
            JoinKind::Inner | JoinKind::Left | JoinKind::Full => shares.of_pairs,
        });
    }
    share_out_matches(&estimate, &clauses.matching);
    Ok(estimate)
}

/// Core takes `a.id > b.id` in a semi or anti join to leave a third of the left rows with a match,
/// however many partners each has, and charges the others for reading all of theirs. So the clauses
/// that no model has estimated get what is left of the true share.
fn share_out_matches(estimate: &JoinEstimate, clauses: &[Clause]) {
    let Some(matched) = estimate.matched else {
        return;
    };
    let shares = &estimate.shares;
    let is_guessed = |&position: &usize| shares.iter().all(|own| own.position != position);
    let guessed = Vec::from_iter((0..clauses.len()).filter(is_guessed));
    let of_estimated: f64 = shares.iter().map(|own| own.of_left_rows).product();
    let of_guessed = (matched / of_estimated.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
    for &position in &guessed {
        clauses[position].set_outer_selectivity(of_guessed.powf(1.0 / guessed.len() as f64));
    }
}

/// Records the joins of the plan that core is about to choose for a query level.
pub fn record_chosen(paths: &Paths) {
    let root = paths.rel.root;
    if let Some(level) = statement::level(root).filter(|level| level.record.is_kept())
        && let Some(path) = paths.chosen()
    {
        record_joins(&level, root, path);
    }
}

fn record_joins<'p>(level: &Level, root: Root<'p>, path: Path<'p>) {
    crate::pg::interrupts::check_stack_depth();
    // A hedge's second plan joins the same tables.
    let inputs = if path.is_hedge() { 1 } else { usize::MAX };
    for input in path.inputs().into_iter().take(inputs) {
        record_joins(level, root, input);
    }
    let rel = path.rel(root);
    // A foreign or custom path can stand for a whole join.
    let is_join =
        matches!(path.kind(), PathKind::Join { .. }) || (rel.is_join() && path.inputs().is_empty());
    if !is_join {
        return;
    }
    // Core stands for an empty relation with an append of nothing.
    let is_proven_empty = matches!(path.kind(), PathKind::Append);
    let method = match level.join(rel.rels()) {
        _ if is_proven_empty => Err(Reason::ProvenEmpty.into()),
        Some(join) => join.method,
        None if level.bypass(root).is_some() => Err(Reason::UniqueLookup.into()),
        None => Err(Reason::NotOffered.into()),
    };
    level.record.add(|| Decision::Join {
        aliases: rel
            .rels()
            .iter()
            .filter_map(|index| root.rel(index))
            .map(Rel::alias)
            .collect(),
        rows: rel.rows(),
        method,
    });
}
