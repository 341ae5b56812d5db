//! Describes a table under its clauses, and a parent by its children.

use std::cmp::Reverse;
use std::rc::Rc;

use code_estimate::{Drift, Filter, Reason, Relation, lookup_selectivity};

use super::parameters;
use super::table::ModelledTable;
use crate::cache::{self, Binding};
use crate::clauses::Access;
use crate::drift::Staleness;
use crate::fresh::{self, Fresh};
use crate::pg::expr::{Form, Parameter};
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::{Oid, predicate};
use crate::planner::decision::{ScanDecision, ScanOutcome};
use crate::planner::level::Level;
use crate::planner::statement;

/// A parent's columns are answered with the newest rows of so many partitions, which bounds the
/// planning time. Those of the others count as rows that its model has not seen.
const MAX_GROWING_PARTITIONS: usize = 8;

/// A table, and its filter before the clauses that are left to core are taken in.
pub struct Filtered {
    pub table: Rc<ModelledTable>,
    pub filter: Filter,
}

/// `has_barrier` is whether the query reads a security-barrier view.
pub fn table(
    level: &Level,
    rel: Rel,
    binding: Rc<Binding>,
    has_barrier: bool,
) -> Result<Filtered, Reason> {
    if rel.uses_remote_estimate() {
        return Err(Reason::RemoteEstimate);
    }
    let access = Access::to(rel, &binding, has_barrier)?;
    let member = binding.member.ok_or(Reason::NoModel)?;
    let Fresh { drift, new_rows } =
        fresh::of_binding(&binding, rel.pages()).ok_or(Reason::Unreadable)?;
    if drift.is_stale(&binding.loaded) {
        return Err(Reason::Stale);
    }
    let table = ModelledTable::new(
        rel.range_index(),
        binding,
        access,
        &[member],
        drift,
        Vec::from_iter(new_rows),
        level.record.is_kept(),
    )?;
    if let Some(scenario) = level.policy.scenario {
        parameters::assume(level, rel, &table, scenario);
    }
    filtered(level, rel, table)
}

/// All the children of a partitioned or inherited table together. `None` unless its model serves
/// them all.
pub fn pooled(
    level: &Level,
    rel: Rel,
    binding: Rc<Binding>,
    children: &[usize],
    has_barrier: bool,
) -> Option<Filtered> {
    let is_served =
        |child: &Rc<ModelledTable>| Rc::ptr_eq(&child.binding().loaded, &binding.loaded);
    let children: Vec<_> = children
        .iter()
        .map(|&child| level.table(child).filter(is_served))
        .collect::<Option<_>>()?;
    let members: Vec<usize> = children
        .iter()
        .map(|child| child.binding().member)
        .collect::<Option<_>>()?;
    let mut drift = Drift::combined(
        children
            .iter()
            .map(|child| (child.scan.rows(), &*child.scan.drift)),
    );
    let mut new_rows = Vec::from_iter(children.iter().flat_map(|child| child.new_rows()).cloned());
    new_rows.sort_by_key(|segment| Reverse(segment.model().table_rows()));
    let left_out = new_rows.split_off(new_rows.len().min(MAX_GROWING_PARTITIONS));
    if !left_out.is_empty() {
        let rows: u64 = left_out
            .iter()
            .map(|segment| segment.model().table_rows())
            .sum();
        let all = drift.rows;
        drift = Drift {
            rows: all,
            ..drift.grown_by(rows as f64 / all.max(rows as f64))
        };
    }
    let access = Access::to(rel, &binding, has_barrier).ok()?;
    let table = ModelledTable::new(
        rel.range_index(),
        binding,
        access,
        &members,
        Rc::new(drift),
        new_rows,
        false,
    )
    .ok()?;
    filtered(level, rel, table).ok()
}

fn filtered(level: &Level, rel: Rel, table: ModelledTable) -> Result<Filtered, Reason> {
    let clauses = rel.clauses();
    let described = table.clauses(rel.root, &level.comparisons, &clauses);
    let filter = Filter::new(table.scan.clone(), described, &prior(rel, &clauses));
    // Even the table's size is for those who could count its rows.
    if !filter.clauses.has_modelled() && !table.access().is_whole_table() {
        return Err(Reason::NoPrivilege);
    }
    Ok(Filtered {
        table: Rc::new(table),
        filter,
    })
}

/// Core's selectivity for some of `clauses`, from its statistics and not from caches that we may
/// have set.
pub fn prior(rel: Rel, clauses: &[Clause]) -> impl Fn(&[usize]) -> f64 {
    move |positions| {
        rel.selectivity(
            positions
                .iter()
                .map(|&position| Clause::bare(clauses[position].expr)),
        )
    }
}

/// Core's selectivity for those of a filter's `clauses` that are left to it.
pub fn guess(rel: Rel, filter: &Filter, clauses: &[Clause]) -> f64 {
    rel.selectivity(
        filter
            .clauses
            .left_to_postgres()
            .map(|(position, _)| clauses[position]),
    )
}

/// The selectivity of `column = (SELECT key FROM ...)`, along a link.
pub fn looked_up(rel: Rel, filter: &Filter, clause: Clause) -> Option<f64> {
    let equality = clause
        .equality()
        .filter(|_| matches!(clause.expr.form(), Form::Operator(_)))?;
    let Parameter::Executor(parameter) = equality.value.unlabelled().parameter()? else {
        return None;
    };
    let (subquery, result) = rel.root.subquery_behind(parameter, false)?;
    let key = result.as_column()?;
    lookup_selectivity(
        &Rc::new(filter.clone()),
        equality.operand.as_column()?.number,
        &filter_in(subquery, key.table)?,
        key.number,
    )
}

/// A subquery that was too short to need an estimate for itself gets one now.
fn filter_in(subquery: Root, range_index: usize) -> Option<Rc<Filter>> {
    let level = statement::level(subquery)?;
    if !level.is_bypassed(subquery) {
        return level.relation(range_index)?.filter().cloned();
    }
    let rel = subquery.rel(range_index)?;
    let binding = cache::binding(rel.relation()?)?;
    let filtered = table(&level, rel, binding, subquery.has_security_barrier()).ok()?;
    Some(Rc::new(filtered.filter))
}

/// For the record. `otherwise` is the reason if the table was not described.
pub fn decision(level: &Level, rel: Rel, table: Oid, otherwise: Reason) -> ScanDecision {
    let outcome = match (
        level.relation(rel.range_index()),
        level.table(rel.range_index()),
    ) {
        (Some(Relation::Filter(filter)), Some(modelled)) => {
            let clauses = rel.clauses();
            let left: Vec<Clause> = filter
                .clauses
                .left_to_postgres()
                .map(|(position, _)| clauses[position])
                .collect();
            Ok(ScanOutcome {
                binding: modelled.binding().clone(),
                clauses: clauses
                    .iter()
                    .map(|clause| predicate::deparse_planned(clause.expr, table))
                    .collect(),
                guesses: (1..=left.len())
                    .map(|count| rel.selectivity(left[..count].iter().copied()))
                    .collect(),
                time_in_model: filter.scan.time_in_model(),
                filter,
            })
        }
        (Some(Relation::Opaque { reason, .. }), _) => Err(reason),
        _ => Err(otherwise),
    };
    ScanDecision {
        table,
        alias: rel.alias(),
        rows: rel.rows(),
        outcome,
    }
}
