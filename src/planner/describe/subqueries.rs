//! Describes a subquery, a CTE or a set operation, as a relation of the query level above.
//!
//! Core has planned it by then, so its level is described, and its result has its rows.

use std::rc::Rc;

use code_estimate::tuning::MAX_NESTING;
use code_estimate::{
    Column, Filter, JoinKind, Measure, Origin, Output, Relation, SetOperation, combine,
    membership_selectivity, recursion_rows,
};

use pgrx::pg_sys;

use super::{scans, steps};
use crate::pg::expr::{Expr, Form, Parameter};
use crate::pg::planner::{Clause, Computed, Rel, Root, SetTree};
use crate::pg::{Attno, types};
use crate::planner::level::{Level, Source};
use crate::planner::statement;

pub struct Subquery {
    pub relation: Relation,
    /// For its first column, and so on.
    pub sources: Vec<Option<Source>>,
}

/// One query level's result.
struct Described {
    output: Output,
    sources: Vec<Option<Source>>,
}

/// Under the relation's own clauses. `None` if no model knows any of its tables.
pub fn describe(level: &Level, rel: Rel) -> Option<Subquery> {
    let inner = rel.subquery().filter(|_| !rel.is_lateral())?;
    let Some(mut described) = result_of(inner) else {
        // Core guesses at clauses on a set operation, and has pushed most into its branches.
        let rows = inner.result_rows()? * rel.selectivity(rel.clauses());
        return Some(Subquery {
            relation: set_operation(inner, rel.range_index(), rows)?,
            sources: Vec::new(),
        });
    };
    // The first rows of some order are no fair sample.
    let others = if inner.has_limit() && inner.has_order() {
        rel.clauses()
    } else {
        described.filter(level, rel)
    };
    described.output.rows.value *= rel.selectivity(others);
    Some(Subquery {
        relation: described.output.at(rel.range_index()),
        sources: described.sources,
    })
}

/// The selectivity of `column = ANY (ARRAY(SELECT key FROM ...))`, along a link.
pub fn listed_by_subquery(rel: Rel, filter: &Filter, clause: Clause) -> Option<f64> {
    let Form::Quantified {
        any: true,
        operation,
    } = clause.expr.form()
    else {
        return None;
    };
    let Parameter::Executor(parameter) = operation.right.unlabelled().parameter()? else {
        return None;
    };
    let (subquery, result) = rel.root.subquery_behind(parameter, true)?;
    let is_equality = types::restriction_estimator(operation.operator) == pg_sys::F_EQSEL;
    let key = result.as_column().filter(|_| is_equality)?;
    let listed = result_of(subquery)?.output.at(key.table);
    let first = Column { number: 1, ..key };
    let number = operation.left.as_column()?.number;
    membership_selectivity(&Rc::new(filter.clone()), number, &listed, first)
}

fn result_of(root: Root) -> Option<Described> {
    let level = statement::level(root)?;
    let is_plain =
        root.is_select() && !root.has_grouping_sets() && !root.has_set_returning_results();
    let input =
        steps::input(&level, root).filter(|input| is_plain && input.nesting() < MAX_NESTING)?;
    let steps = level.steps.borrow().clone();
    if root.has_aggregates() && steps.groups.is_none() {
        return None;
    }

    // An outer join adds NULLs that the table's model knows nothing of.
    let joins = root.special_joins();
    let is_nullable = |column: &Column| {
        joins.iter().any(|join| {
            let is_left_of_full = join.kind == JoinKind::Full && join.left.contains(column.table);
            is_left_of_full || join.right.contains(column.table)
        })
    };
    let column = |expr: Expr| {
        expr.as_uncast_column()
            .filter(|column| !is_nullable(column))
    };
    let origin = |expr: Expr| match expr.computed() {
        None => column(expr).map(Origin::Column),
        Some(_) if root.has_distinct() => None,
        Some(Computed::Extreme(argument)) => column(argument).map(Origin::Extreme),
        Some(Computed::Count) => Some(Origin::Measured(Measure::Size)),
        Some(Computed::Rank { .. }) => {
            let window = steps.window.as_ref()?;
            (window.is_numbered_by(expr)).then_some(Origin::Measured(Measure::Rank))
        }
    };
    let results = root.results().into_iter();
    let origins = Vec::from_iter(results.map(|expr| origin(expr).unwrap_or(Origin::Unknown)));
    let sources = origins
        .iter()
        .map(|origin| level.source(origin.column()?))
        .collect();
    let mut output = Output::new(input, origins, root.result_rows()?);
    output.groups = steps.distinct.or(steps.groups);
    output.partitions = steps.window.map(|window| window.partitions);
    Some(Described { output, sources })
}

impl Described {
    fn source(&self, number: Attno) -> Option<&Source> {
        self.sources
            .get(usize::try_from(number - 1).ok()?)?
            .as_ref()
    }

    /// One of a clause's columns, if they all show the same table's values.
    fn column_of_one_table(&self, clause: Clause) -> Option<Attno> {
        let columns = clause.expr.columns().into_iter();
        let numbers: Vec<Attno> = columns
            .map(|it| Some(it.as_column()?.number))
            .collect::<Option<_>>()?;
        let first = *numbers.first().filter(|_| !clause.is_gate_or_join())?;
        let is_alike = |&number: &Attno| {
            matches!(self.output.origin(number), Origin::Column(_))
                && self.is_one_table(first, number)
        };
        numbers.iter().all(is_alike).then_some(first)
    }

    /// A CTE that is joined with itself shows one table twice.
    fn is_one_table(&self, a: Attno, b: Attno) -> bool {
        let [of_a, of_b] =
            [a, b].map(|number| self.output.origin(number).column().map(|it| it.table));
        let sources = self.source(a).zip(self.source(b));
        of_a == of_b && sources.is_some_and(|(a, b)| Rc::ptr_eq(&a.table, &b.table))
    }

    /// Takes in the clauses that core could not push down, and returns those that are left to it.
    fn filter<'h>(&mut self, level: &Level, rel: Rel<'h>) -> Vec<Clause<'h>> {
        let (mut others, mut by_table) = (Vec::new(), Vec::<(Attno, Vec<Clause>)>::new());
        for clause in rel.clauses() {
            if self.bound(rel.root, clause).is_some() {
                continue;
            }
            let Some(number) = self.column_of_one_table(clause) else {
                others.push(clause);
                continue;
            };
            match by_table
                .iter_mut()
                .find(|(known, _)| self.is_one_table(*known, number))
            {
                Some((_, clauses)) => clauses.push(clause),
                None => by_table.push((number, vec![clause])),
            }
        }
        for (number, clauses) in by_table {
            others.extend(self.narrow(level, rel, number, &clauses).unwrap_or(clauses));
        }
        others
    }

    /// For a clause such as `posts > 5` or `rank <= 3`.
    fn bound(&mut self, root: Root, clause: Clause) -> Option<f64> {
        let bound = root.count_bound(clause.expr)?;
        match self.output.origin(bound.operand.as_column()?.number) {
            Origin::Measured(measure) => self.output.bound(measure, bound.counts),
            _ => None,
        }
    }

    /// For clauses on the table that column `number` shows. Returns those that are left to core.
    fn narrow<'h>(
        &mut self,
        level: &Level,
        rel: Rel<'h>,
        number: Attno,
        clauses: &[Clause<'h>],
    ) -> Option<Vec<Clause<'h>>> {
        let table = self.source(number)?.table.clone();
        let in_table = |number| self.source(number).map_or(0, |source| source.number);
        let moved = |clause: &Clause<'h>| {
            Clause::bare(clause.expr.moved_to(table.scan.range_index, in_table))
        };
        let moved = Vec::from_iter(clauses.iter().map(moved));
        let mut described = table.join_clauses(rel.root, &level.comparisons, &moved);
        (self.output).narrow(number, &mut described, &scans::prior(rel, clauses))?;
        Some(
            described
                .left_to_postgres()
                .map(|(position, _)| clauses[position])
                .collect(),
        )
    }
}

/// The branches of a `UNION ALL` that core has made a parent's children.
pub fn appended(level: &Level, parent: Rel, rows: f64) -> Option<Relation> {
    let is_child = |rel: &Rel| rel.parent() == Some(parent) && !rel.is_dummy();
    let mut columns = 0;
    let mut branches = Vec::new();
    for child in parent.root.rels().filter(is_child) {
        let origin = |expr: Option<Expr>| {
            expr.and_then(Expr::as_uncast_column)
                .map_or(Origin::Unknown, Origin::Column)
        };
        let origins = Vec::from_iter(child.parents_columns().into_iter().map(origin));
        columns = origins.len();
        let input = level.relation(child.range_index());
        let input = input.filter(|input| input.nesting() < MAX_NESTING)?;
        branches.push(Output::new(input, origins, child.rows()).at(parent.range_index()));
    }
    let all = combine(
        SetOperation::UnionAll,
        branches,
        parent.range_index(),
        columns,
        rows,
    );
    Some(all).filter(|all| !all.filters().is_empty())
}

/// For a level that is a set operation, and that core expects to give `rows`.
fn set_operation(root: Root, range_index: usize, rows: f64) -> Option<Relation> {
    let all = branch(
        root.set_operations()?,
        range_index,
        root.results().len(),
        Some(rows),
    )?;
    // A limit, or a clause of the level above, is part of `rows`.
    Some(all).filter(|all| all.rows().whole() <= rows.max(1.0).round())
}

fn branch(
    tree: SetTree,
    range_index: usize,
    columns: usize,
    rows: Option<f64>,
) -> Option<Relation> {
    let (operation, sides) = match tree {
        SetTree::Branch(rel) => return Some(result_of(rel.subquery()?)?.output.at(range_index)),
        SetTree::Operation { operation, sides } => (operation, *sides),
    };
    let [left, right] = sides.map(|side| branch(side, range_index, columns, None));
    let (left, right) = (left?, right?);
    let (of_left, of_right) = (left.rows().whole(), right.rows().whole());
    let most = match operation {
        SetOperation::UnionAll | SetOperation::Union => of_left + of_right,
        SetOperation::Intersect => of_left.min(of_right),
        SetOperation::Except => of_left,
    };
    Some(combine(
        operation,
        vec![left, right],
        range_index,
        columns,
        rows.unwrap_or(most),
    ))
}

/// The rows of a level that is a set operation, where core expects `rows`.
pub fn rows_of_set_operation(root: Root, rows: f64) -> Option<f64> {
    let tree = root.set_operations()?;
    if !root.is_recursive_union() {
        return Some(
            branch(tree, 1, root.results().len(), Some(rows))?
                .rows()
                .value,
        );
    }
    let SetTree::Operation { sides, .. } = tree else {
        return None;
    };
    let [SetTree::Branch(seed), SetTree::Branch(step)] = *sides else {
        return None;
    };
    let step = step.subquery()?;
    let work_table = step.rels().find(|rel| rel.is_work_table())?;
    let steps = recursion_rows(&result_of(step)?.output, work_table.range_index())?;
    Some(seed.subquery()?.result_rows()? + steps)
}
