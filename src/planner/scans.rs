//! Gives scans the models' sizes and selectivities.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::level::Level;
use super::rehearsal::Rehearsal;
use super::{indexes, rehearsal};
use crate::clauses::Reason;
use crate::estimate::{JoinGraph, QueryLevel, ScanEstimate, trace_of};
use crate::pg::expr::{Form, Parameter};
use crate::pg::planner::{Clause, Root};
use crate::{cache, estimate, settings};

/// Corrects a level's tables and their parents. Returns whether paths must be rebuilt.
pub fn correct_all(root: Root, level: &Level) -> bool {
    let (trace, has_barrier, rehearsal) = (
        trace_of(root),
        root.has_security_barrier(),
        root.attachment::<Rehearsal>(),
    );
    let shared = QueryLevel::new(
        root,
        trace.is_some(),
        rehearsal.as_ref().map(|rehearsal| rehearsal.scenario),
    );
    let is_join = root.base_rels().iter().nth(1).is_some();
    let mut has_changed = false;
    // For each parent: how its children's tuples and rows have moved, and their estimates if all have one.
    let mut moved = FxHashMap::<usize, (f64, f64)>::default();
    let mut children = FxHashMap::<usize, Option<Vec<Rc<ScanEstimate>>>>::default();

    for rel in root.rels().rev() {
        let (tuples, rows) = (rel.tuples(), rel.rows());
        let opened = level
            .opened
            .borrow_mut()
            .get_mut(&rel.entry_id())
            .map(|table| (table.relation, table.postponement.take()));
        let (relation, postponement) = opened.unzip();
        let was_postponed = postponement
            .flatten()
            .is_some_and(|postponement| postponement.end(rel));
        if let Some(indexes) = rehearsal
            .as_ref()
            .and_then(|rehearsal| rehearsal.indexes.as_ref())
        {
            rel.keep_indexes(indexes);
            has_changed = true;
        }
        has_changed |= was_postponed;
        if rel.is_dummy() {
            continue;
        }
        let binding = relation
            .filter(|_| !rel.is_sampled())
            .and_then(cache::binding)
            .ok_or(Reason::NoModel);
        if rel.is_parent() {
            if let Some((more_tuples, more_rows)) = moved.remove(&rel.range_index()) {
                // Before PostgreSQL 18, a parent's tuples are its rows.
                let more_tuples = if tuples == rows {
                    more_rows
                } else {
                    more_tuples
                };
                rel.resize(
                    (tuples + more_tuples).max(rows + more_rows),
                    rows + more_rows,
                );
            }
            if let (Ok(binding), Some(Some(children))) =
                (binding, children.remove(&rel.range_index()))
                && (is_join || root.has_grouping())
            {
                let estimate =
                    ScanEstimate::of_parent(shared.clone(), rel, binding, &children, has_barrier);
                level.scans.set(rel.range_index(), estimate.map(Rc::new));
            }
        } else {
            let estimate = binding
                .and_then(|binding| ScanEstimate::new(shared.clone(), rel, binding, has_barrier))
                .map(Rc::new);
            level.scans.set(rel.range_index(), estimate.clone());
            match &estimate {
                Ok(estimate) => {
                    let extreme = |&(clause, _): &(Clause, Reason)| {
                        Some((
                            clause,
                            estimate::extreme_selectivity(clause, shared.scenario?)?,
                        ))
                    };
                    let assumed: Vec<_> = estimate.split.left.iter().filter_map(extreme).collect();
                    has_changed |= apply(level, estimate, &assumed);
                }
                Err(_) if was_postponed => {
                    rel.resize(tuples, tuples * rel.selectivity(rel.clauses()))
                }
                Err(_) => {}
            }
            if !rel.is_base() {
                let siblings = children
                    .entry(rel.top().range_index())
                    .or_insert(Some(Vec::new()));
                match (siblings.as_mut(), estimate) {
                    (Some(siblings), Ok(estimate)) => siblings.push(estimate),
                    _ => *siblings = None,
                }
            }
        }
        if (rel.tuples(), rel.rows()) != (tuples, rows) {
            has_changed = true;
            if let Some(parent) = rel.parent() {
                let sums = moved.entry(parent.range_index()).or_default();
                *sums = (sums.0 + rel.tuples() - tuples, sums.1 + rel.rows() - rows);
            }
        }
    }
    if let Some(trace) = trace {
        trace.model_time(shared.model_time());
    }
    if is_join && settings::ENABLE_JOINS.get() {
        let tables: Vec<_> = root
            .base_rels()
            .iter()
            .filter_map(|index| level.scan(index).ok())
            .collect();
        if tables.len() > 1 {
            level.graph.get_or_init(|| JoinGraph::new(root, tables));
        }
    }
    has_changed
}

/// Returns whether any clause has the model's selectivity, or one that a rehearsal has `assumed`.
fn apply(level: &Level, estimate: &Rc<ScanEstimate>, assumed: &[(Clause, f64)]) -> bool {
    let (rel, is_modelled) = (estimate.rel, !estimate.split.modelled.is_empty());
    if is_modelled {
        if rel.has_extended_statistics() {
            rel.drop_statistics_on(&estimate.modelled_columns());
        }
        for (clause, factor) in estimate.factors() {
            clause.replace_selectivity(factor);
        }
        level
            .costings
            .set(rel.range_index(), rel.wrap_index_costs(indexes::cost));
        rel.mark_as_modelled();
        rehearsal::note_model_used();
    }
    for &(clause, _) in estimate
        .split
        .left
        .iter()
        .filter(|(_, reason)| *reason == Reason::NotConstant)
    {
        // Core may have estimated it before it could have the model's count of distinct values.
        clause.forget_selectivity();
        looked_up(estimate, clause)
            .inspect(|&selectivity| _ = clause.replace_selectivity(selectivity));
    }
    for &(clause, selectivity) in assumed {
        clause.replace_selectivity(selectivity);
    }
    // The table's size comes first, since core's selectivities for the other clauses may read it.
    rel.resize(estimate.drift.rows, rel.rows());
    rel.resize(estimate.drift.rows, estimate.rows());
    if rel.is_foreign() {
        rel.resize_foreign();
    }
    is_modelled || !assumed.is_empty()
}

/// The selectivity of `column = (SELECT key FROM ...)`, along a link.
fn looked_up(estimate: &Rc<ScanEstimate>, clause: Clause) -> Option<f64> {
    let (side, value) = clause.equality().filter(|_| {
        settings::ENABLE_JOINS.get() && matches!(clause.expr.form(), Form::Operator(_))
    })?;
    let Parameter::Executor(parameter) = value.unlabelled().parameter()? else {
        return None;
    };
    let (subquery, result) = estimate.rel.root.scalar_subquery(parameter)?;
    let (range_index, key) = result.column()?;
    estimate::lookup_selectivity(
        estimate,
        side.column()?.1,
        &Level::of(subquery)?.scan(range_index).ok()?,
        key,
    )
}
