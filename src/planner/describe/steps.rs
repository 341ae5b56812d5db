//! Describes the steps that follow a query level's joins: groups, windows and `DISTINCT`.

use code_estimate::{Grouped, Measure, Reason, Relation};

use super::{groups, joins};
use crate::pg::expr::Expr;
use crate::pg::planner::{AnyRel, Computed, Paths, Root, Stage};
use crate::planner::level::{Level, Window};

/// The level's whole `FROM` clause. `None` unless a model knows some of it.
pub fn input(level: &Level, root: Root) -> Option<Relation> {
    let is_known = |table| (level.relation(table)).is_some_and(|it| !it.filters().is_empty());
    if !level.policy.sees_subqueries || !root.base_rels().iter().any(is_known) {
        return None;
    }
    Some(joins::relation(level, AnyRel::top_of(root)?, false))
}

fn grouped(input: Relation, expressions: &[Expr], groups: f64, measure: Measure) -> Grouped {
    let keys = Vec::from_iter(expressions.iter().map(|expr| expr.as_column()));
    Grouped::new(input, &keys, groups, measure)
}

/// The groups that `HAVING`'s bounds on their sizes keep, and the rows that all its clauses do, if it
/// has such a bound.
pub fn group_by(level: &Level, paths: &Paths) -> Option<(Grouped, Option<f64>)> {
    let root = paths.rel.root;
    let (mut bounds, mut others) = (Vec::new(), Vec::new());
    for clause in root.having_clauses() {
        match root.count_bound(clause) {
            Some(bound) if matches!(bound.operand.computed(), Some(Computed::Count)) => {
                bounds.push(bound.counts);
            }
            _ => others.push(clause),
        }
    }
    let expressions = root.grouped_expressions(Stage::GroupBy);
    if expressions.is_empty() || (bounds.is_empty() && root.is_outermost()) {
        return None;
    }
    let (input, rows) = (input(level, root)?, paths.upper_rows()?);
    let count = if root.has_having() {
        root.count_groups(&expressions, input.rows().whole())
    } else {
        rows
    };
    let all = grouped(input, &expressions, count, Measure::Size);
    let kept = (bounds.iter()).fold(all, |groups, &counts| groups.bounded(counts));
    let rows = (!bounds.is_empty()).then(|| kept.rows() * root.selectivity_of(&others));
    Some((kept, rows))
}

pub fn distinct(level: &Level, paths: &Paths) -> Option<Grouped> {
    let root = Some(paths.rel.root).filter(|root| !root.is_outermost())?;
    let expressions = root.grouped_expressions(Stage::Distinct);
    let (input, rows) = (input(level, root)?, paths.upper_rows()?);
    Some(grouped(input, &expressions, rows, Measure::Size))
}

fn window_ranked_by(expr: Expr) -> Option<u32> {
    match expr.computed()? {
        Computed::Rank { window, .. } => Some(window),
        Computed::Count | Computed::Extreme(_) => None,
    }
}

/// The window by which rows are ranked, under the bounds that core has taken over from the level above.
pub fn window(level: &Level, paths: &Paths) -> Option<Window> {
    let root = Some(paths.rel.root).filter(|root| !root.is_outermost())?;
    let conditions = paths.run_conditions().into_iter();
    let bounds = Vec::from_iter(conditions.filter_map(|clause| root.count_bound(clause)));
    let mut ranks = (bounds.iter().map(|bound| bound.operand)).chain(root.results());
    let number = ranks.find_map(window_ranked_by)?;

    let (mut input, rows) = (input(level, root)?, paths.upper_rows()?);
    if root.has_aggregates() {
        // It ranks groups, whose columns are not spread as their table's are.
        let reason = Reason::NotATable;
        input = Relation::Opaque { rows, reason };
    }
    let keys = root.window_keys(number)?;
    let count = match groups::grouped(level, &input, &keys.partition) {
        Some(partitions) => partitions.rows().value,
        None => root.count_groups(&keys.partition, rows),
    };
    // Over two rows of a partition would then share each value that they are ordered by.
    let has_many_ties = rows / count > 2.0 * root.count_groups(&keys.order, rows);
    let mut window = Window {
        number,
        partitions: grouped(input, &keys.partition, count, Measure::Rank),
        has_many_ties,
    };
    for bound in bounds {
        if window.is_numbered_by(bound.operand) {
            window.partitions = window.partitions.bounded(bound.counts);
        }
    }
    Some(window)
}
