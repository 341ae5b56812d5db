//! Gives tables the models' sizes, and their clauses the models' selectivities.

use std::rc::Rc;

use code_estimate::{Filter, Reason, Relation};
use rustc_hash::FxHashMap;

use super::{indexes, postponement};
use crate::cache::{self, Binding};
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::decision::Decision;
use crate::planner::describe::indexes::factors_of;
use crate::planner::describe::scans::Filtered;
use crate::planner::describe::table::ModelledTable;
use crate::planner::describe::{joins, parameters, scans, subqueries};
use crate::planner::level::Level;

/// The children of one parent that have been described so far.
#[derive(Default)]
struct Children {
    direct: Vec<Relation>,
    tuples: f64,
    /// The tables below it at any depth, by their places in the range table.
    leaves: Vec<usize>,
    has_changed: bool,
}

/// Describes and resizes the level's relations that are new. Returns whether core's paths are
/// outdated.
pub fn resize_all(level: &Level, root: Root) -> bool {
    let (has_barrier, is_join) = (root.has_security_barrier(), root.base_rels().len() > 1);
    // Only joins, groups and the level above ask about the columns of a parent or a subquery.
    let is_asked = is_join || root.has_grouping_step() || !root.is_outermost();
    let (mut has_changed, mut families) = (false, FxHashMap::<usize, Children>::default());
    // Children come after their parents, so this meets them first.
    for rel in root.rels().rev() {
        let (index, size) = (rel.range_index(), (rel.tuples(), rel.rows()));
        let mut children = families.remove(&index).unwrap_or_default();
        if rel.is_parent() && !rel.is_dummy() {
            let is_named = rel.parent().is_none_or(Rel::is_subquery);
            resize_parent(level, rel, &children, is_asked && is_named, has_barrier);
        } else if level.relation(index).is_none() && !resize_subquery(level, rel) {
            has_changed |= resize_table(level, rel, has_barrier);
        }
        let is_resized = (rel.tuples(), rel.rows()) != size;
        has_changed |= is_resized;
        if let Some(parent) = rel.parent().filter(|_| !rel.is_dummy()) {
            let siblings = families.entry(parent.range_index()).or_default();
            siblings.direct.extend(level.relation(index));
            siblings.tuples += rel.tuples();
            siblings.leaves.append(&mut children.leaves);
            siblings.leaves.extend((!rel.is_parent()).then_some(index));
            siblings.has_changed |= is_resized;
        }
    }
    if is_join {
        // It is made again if an extension has added children, as TimescaleDB does after the first paths.
        level.set_graph(joins::graph(level, root));
    }
    has_changed
}

fn binding(level: &Level, rel: Rel) -> Result<Rc<Binding>, Reason> {
    if rel.is_dummy() {
        return Err(Reason::ProvenEmpty);
    }
    if rel.is_sampled() {
        return Err(Reason::TableSample);
    }
    let relation = (level.opened.borrow().get(&rel.entry_id())).map(|table| table.relation);
    relation.and_then(cache::binding).ok_or(Reason::NoModel)
}

fn resize_parent(level: &Level, rel: Rel, children: &Children, is_asked: bool, has_barrier: bool) {
    let mut pooled = None;
    if is_asked
        && let Ok(binding) = binding(level, rel)
        && let Some(Filtered { table, filter }) =
            scans::pooled(level, rel, binding, &children.leaves, has_barrier)
    {
        level.set_table(table);
        pooled = Some(filter);
    }
    let union = Relation::union(&children.direct, pooled);
    if children.has_changed {
        let rows = union.rows().whole();
        // Before PostgreSQL 18, a parent's tuples are its rows.
        rel.resize(
            if rel.tuples() == rel.rows() {
                rows
            } else {
                children.tuples.max(rows)
            },
            rows,
        );
    }
    let is_union_all = is_asked && rel.is_subquery() && level.policy.sees_subqueries;
    let appended = is_union_all.then(|| subqueries::appended(level, rel, rel.rows()));
    level.set_relation(rel.range_index(), appended.flatten().unwrap_or(union));
}

/// Returns false if it is none, or reads no table that a model knows.
fn resize_subquery(level: &Level, rel: Rel) -> bool {
    if !rel.is_subquery() || rel.is_dummy() || !level.policy.sees_subqueries {
        return false;
    }
    let Some(subquery) = subqueries::describe(level, rel) else {
        return false;
    };
    let rows = subquery.relation.rows().whole();
    let all_rows = rel.subquery().and_then(Root::result_rows);
    rel.resize_with_paths(all_rows.unwrap_or(rows).max(rows), rows);
    level.record.add(|| Decision::Subquery {
        alias: rel.alias(),
        rows,
        step: None,
    });
    level.set_relation(rel.range_index(), subquery.relation);
    level.set_sources(rel.range_index(), subquery.sources);
    true
}

/// Returns whether the table's paths would differ, even if its size has not changed.
fn resize_table(level: &Level, rel: Rel, has_barrier: bool) -> bool {
    let postponed = level
        .opened
        .borrow_mut()
        .get_mut(&rel.entry_id())
        .and_then(|table| table.postponed.take());
    let postponed = postponed.unwrap_or_default();
    let mut has_changed = !postponed.is_empty();
    if has_changed {
        postponement::end(rel, &postponed);
    }
    if let Some(indexes) = &level.policy.only_indexes {
        rel.keep_indexes(indexes);
        has_changed = true;
    }
    let described =
        binding(level, rel).and_then(|binding| scans::table(level, rel, binding, has_barrier));
    let relation = match described {
        Ok(Filtered { table, filter }) => {
            level.set_table(table.clone());
            let clauses = rel.clauses();
            if filter.clauses.has_modelled() {
                set_aside_statistics(rel, &table, &filter);
                set_modelled_clauses(level, rel, &filter, &clauses);
                has_changed = true;
            }
            has_changed |= set_other_clauses(level, rel, &filter, &clauses);
            Relation::Filter(Rc::new(set_size(rel, filter, &clauses)))
        }
        Err(reason) => {
            if !postponed.is_empty() && !rel.is_dummy() {
                rel.resize(rel.tuples(), rel.tuples() * rel.selectivity(rel.clauses()));
            }
            Relation::Opaque {
                rows: rel.rows(),
                reason,
            }
        }
    };
    level.set_relation(rel.range_index(), relation);
    has_changed
}

/// Extended statistics would correct the modelled clauses a second time.
fn set_aside_statistics(rel: Rel, table: &ModelledTable, filter: &Filter) {
    if rel.has_extended_statistics() {
        let columns = filter
            .clauses
            .modelled()
            .flat_map(|(_, condition)| &condition.columns);
        rel.drop_statistics_on(&Vec::from_iter(
            columns.flat_map(|&column| table.binding().numbers(column)),
        ));
    }
}

/// Joins and parameterized scans derive their sizes from the clauses' cached selectivities.
fn set_modelled_clauses(level: &Level, rel: Rel, filter: &Filter, clauses: &[Clause]) {
    for (clause, factor) in factors_of(rel, filter, clauses, 0, filter.selectivity) {
        clause.replace_selectivity(factor);
    }
    if rel.indexes() > 0 {
        level.set_cost_functions(rel.range_index(), rel.wrap_index_costs(indexes::cost));
    }
    rel.mark_as_modelled();
}

/// Returns whether a rehearsal has assumed any of their selectivities.
fn set_other_clauses(level: &Level, rel: Rel, filter: &Filter, clauses: &[Clause]) -> bool {
    let mut has_assumed = false;
    for (position, reason) in filter.clauses.guesses() {
        let clause = clauses[position];
        if matches!(reason, Reason::NotConstant(_)) {
            // Core may have estimated it before it could have the model's count of distinct values.
            clause.forget_selectivity();
            if level.policy.sizes_joins
                && let Some(selectivity) = scans::looked_up(rel, filter, clause)
                    .or_else(|| subqueries::listed_by_subquery(rel, filter, clause))
            {
                clause.replace_selectivity(selectivity);
            }
        }
        match level.policy.scenario {
            Some(scenario) => {
                if let Some(selectivity) = parameters::extreme_selectivity(rel, clause, scenario) {
                    clause.replace_selectivity(selectivity);
                    has_assumed = true;
                }
            }
            None => {
                let open = parameters::open_in(rel, clause);
                level.open_parameters.update(|known| known.max(open));
            }
        }
    }
    has_assumed
}

fn set_size(rel: Rel, filter: Filter, clauses: &[Clause]) -> Filter {
    // The table's size comes first, since core's selectivities for the other clauses may read it.
    let tuples = filter.scan.rows();
    rel.resize(tuples, rel.rows());
    let guess = scans::guess(rel, &filter, clauses);
    let filter = filter.with_guess(guess);
    rel.resize(tuples, filter.rows().value);
    if rel.is_foreign() {
        rel.resize_foreign();
    }
    filter
}
