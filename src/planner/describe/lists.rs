//! Describes a join to a list of constants, as the `IN` list that it amounts to.

use code_estimate::{Filter, Listed};
use rustc_hash::FxHashSet;

use crate::clauses::MAX_CONSTANTS;
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::level::Level;

/// Whether the level may join a table to such a list.
pub fn has_any(level: &Level, root: Root) -> bool {
    level.policy.sees_subqueries && root.rels().any(Rel::may_be_list)
}

/// `None` unless `clause` equates a modelled column with one of `VALUES` or `unnest`.
pub fn listed(level: &Level, root: Root, clause: Clause) -> Option<Listed> {
    let columns = clause.equated().filter(|_| level.policy.sees_subqueries)?;
    let mut rels = columns
        .into_iter()
        .filter_map(|column| root.rel(column.table));
    let list = rels.find(|rel| rel.may_be_list() && rel.rows() <= MAX_CONSTANTS as f64)?;
    level.lists.get(columns, || describe(level, list, clause))
}

fn describe<'h>(level: &Level, list: Rel<'h>, clause: Clause<'h>) -> Option<Listed> {
    let (root, membership) = (list.root, clause.membership_in(list)?);
    let (table, relation) = (
        level.table(membership.table)?,
        level.relation(membership.table)?,
    );
    let constants = root.fold(membership.array).expr().constants(true)?;
    let values = FxHashSet::from_iter(constants.values).len().max(1) as f64;

    let clauses = table.join_clauses(root, &level.comparisons, &[Clause::bare(membership.clause)]);
    let prior = |_: &[usize]| root.selectivity_of(&[membership.clause]);
    let in_list = Filter::new(table.scan.clone(), clauses, &prior);
    Some(Listed {
        table: membership.table,
        share: relation.filter()?.share_that_passes(&in_list)?,
        values,
    })
}
