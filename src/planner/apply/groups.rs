//! Gives core the models' counts of distinct values, through the statistics that it reads.
//!
//! No hook lets an extension count groups before their paths are chosen. But `estimate_num_groups`
//! multiplies the counts of a table's grouped columns, so it is given factors whose product is the
//! joint count. A factor is not its column's count, and nothing else may see it: an incremental
//! sort, for one, is costed by the count of its first column alone. So a factor is given only when
//! core asks about the very node that stands in the grouping. Every other question is about a copy,
//! and gets the column's own count.

use std::rc::Rc;

use code_estimate::{Column, Estimate, Relation, before_filter, distinct_keys};

use crate::pg::expr::{Expr, NodeId};
use crate::pg::planner::{AnyRel, Counts, Paths, Rel, Root, Stage, StatisticsRead};
use crate::planner::decision::{Decision, Grouping};
use crate::planner::describe::groups::{self, CountedColumn, EqualColumn};
use crate::planner::describe::joins;
use crate::planner::level::{GroupFactors, Level};
use crate::planner::statement;

/// More grouping sets than this are not counted one by one, which bounds the planning time.
const MAX_GROUPING_SETS: usize = 32;

pub fn distinct_values(read: StatisticsRead) -> Option<Counts> {
    let level = statement::level(read.root)
        .filter(|level| level.policy.counts_groups && level.is_described())?;
    let opened = level
        .opened
        .borrow()
        .get(&read.entry)
        .map(|it| it.range_index);
    let Some(range_index) = opened else {
        return of_subquery(&level, read);
    };
    let (table, rel) = (level.table(range_index)?, read.root.rel(range_index)?);
    let of_column = table.scan.counts(read.number);
    let factor = factor(&level, rel, read);
    let distinct = match factor {
        Some(factor) => {
            rel.drop_distinct_statistics();
            factor
        }
        None => of_column?.distinct,
    };
    Some(Counts {
        distinct,
        is_factor: factor.is_some(),
        null_fraction: of_column.map_or(0.0, |counts| counts.null_fraction),
        table_rows: rel.tuples(),
    })
}

/// A subquery's column is given a count only when core counts groups. Its other questions may reach
/// the table's own statistics, which say more.
fn of_subquery(level: &Level, read: StatisticsRead) -> Option<Counts> {
    let rel =
        (read.root.rel_of_entry(read.entry)).filter(|rel| rel.is_subquery() && rel.is_base())?;
    let relation = level.relation(rel.range_index())?;
    let grouping = grouping_that_asks(level, rel, read.asked_for)?;
    let numbers = Vec::from_iter(grouped_columns(rel, grouping).iter().map(|it| it.number));
    let groups = relation.distinct_in_result(&numbers)?;
    let is_first = numbers.first() == Some(&read.number);
    Some(Counts {
        distinct: if is_first {
            before_filter(groups, rel.tuples(), rel.rows())
        } else {
            1.0
        },
        is_factor: true,
        null_fraction: 0.0,
        table_rows: rel.tuples(),
    })
}

/// `None` unless core is counting groups, and the model knows those of this table.
fn factor(level: &Level, rel: Rel, read: StatisticsRead) -> Option<f64> {
    let grouping = grouping_that_asks(level, rel, read.asked_for)?;
    let factors = level.group_factors.get((grouping, rel.range_index()), || {
        let factors = factors_by_key(level, rel, grouping);
        (factors.or_else(|| self::factors(level, rel, grouping))).unwrap_or_default()
    });
    factors
        .iter()
        .find(|(number, _)| *number == read.number)
        .map(|&(_, factor)| factor)
}

fn grouping_that_asks(level: &Level, rel: Rel, node: NodeId) -> Option<Grouping> {
    let root = rel.root;
    let of_stage = match root.stage() {
        // Each set takes only some of the columns, so no factors could be right for all the sets.
        Some(Stage::GroupBy) if root.has_grouping_sets() => None,
        Some(Stage::GroupBy) => Some(Grouping::GroupBy),
        Some(Stage::Distinct) => Some(Grouping::Distinct),
        None => None,
    };
    // A partition that is grouped by itself has copies of the nodes. At that stage, nothing else is
    // asked about a partition, except for HAVING.
    if !rel.is_base() {
        return of_stage.filter(|&grouping| grouping == Grouping::GroupBy && !root.has_having());
    }
    let nodes = level.grouped_nodes.get(of_stage, || {
        let unique_sides = (0..root.unique_sides().count()).map(Grouping::UniqueSide);
        let mut nodes = Vec::new();
        for grouping in of_stage.into_iter().chain(unique_sides) {
            for expr in expressions(root, grouping) {
                expr.any(&mut |part| {
                    nodes.push((part.id(), grouping));
                    false
                });
            }
        }
        nodes.into()
    });
    nodes
        .iter()
        .find(|(id, _)| *id == node)
        .map(|&(_, grouping)| grouping)
}

fn expressions(root: Root<'_>, grouping: Grouping) -> Vec<Expr<'_>> {
    match grouping {
        Grouping::GroupBy => root.grouped_expressions(Stage::GroupBy),
        Grouping::Distinct => root.grouped_expressions(Stage::Distinct),
        Grouping::UniqueSide(position) => root
            .unique_sides()
            .nth(position)
            .map_or_else(Vec::new, |side| side.expressions),
    }
}

/// The relation whose rows are grouped, as far as one table's columns go.
fn input(level: &Level, rel: Rel, grouping: Grouping) -> Option<Relation> {
    let relations = match grouping {
        Grouping::UniqueSide(position) => rel.root.unique_sides().nth(position)?.rels,
        Grouping::GroupBy | Grouping::Distinct => rel.root.base_rels(),
    };
    if relations.len() == 1 || !rel.is_base() {
        return level.relation(rel.range_index());
    }
    // Core may ask before it has made this join. It caps the groups by the join's rows itself.
    Some(joins::joined(
        level,
        relations,
        Estimate::guessed(f64::INFINITY),
    ))
}

/// A table that is grouped by its own key has a group for each of its rows that survives the joins.
fn factors_by_key(level: &Level, rel: Rel, grouping: Grouping) -> Option<GroupFactors> {
    if !rel.is_base() || !level.has_joins() {
        return None;
    }
    let own = grouped_columns(rel, grouping);
    let input = input(level, rel, grouping)?;
    let counted = |&column: &Column| Some((column, distinct_keys(&input, column, true)?));
    let (key, groups) = own.iter().find_map(counted)?;
    level.record.add(|| Decision::Groups {
        alias: rel.alias(),
        groups,
        grouping,
    });
    let product = before_filter(groups, rel.tuples(), rel.rows());
    let factor = |column: &Column| (column.number, if *column == key { product } else { 1.0 });
    Some(own.iter().map(factor).collect())
}

/// Those of one relation.
fn grouped_columns(rel: Rel, grouping: Grouping) -> Vec<Column> {
    let expressions = expressions(rel.root, grouping).into_iter();
    let columns = expressions
        .flat_map(Expr::columns)
        .filter_map(Expr::as_column);
    columns
        .filter(|column| column.table == rel.range_index())
        .collect()
}

fn factors(level: &Level, rel: Rel, grouping: Grouping) -> Option<GroupFactors> {
    // The expressions name the columns of a partition's parent.
    let (scanned, named) = (
        level.table(rel.range_index())?,
        level.table(rel.top().range_index())?,
    );
    if !Rc::ptr_eq(&scanned.binding().loaded, &named.binding().loaded) {
        return None;
    }
    let expressions = expressions(rel.root, grouping);
    let mut described = groups::of_table(level, &named, &scanned, &expressions)?;
    described.key.table = rel.range_index();
    let groups = input(level, rel, grouping)?.distinct(&described.key)?;
    level.record.add(|| Decision::Groups {
        alias: rel.alias(),
        groups,
        grouping,
    });

    // Core doubles the product for each boolean, and lowers it for the table's clauses.
    let wanted = (groups / 2_f64.powi(described.booleans)).max(1.0);
    let product = before_filter(wanted, rel.tuples(), rel.rows());
    let columns = described.counted_columns(&scanned).into_iter();
    let with_equal = |column: CountedColumn| {
        (
            groups::equal_column(rel, column.number, &expressions),
            column,
        )
    };
    Some(split(product, columns.map(with_equal).collect()))
}

/// One column gets the whole product, since core caps the product of several at a tenth of the
/// table.
///
/// But of two tables' columns that are equal, core keeps only the one with fewer values. So the
/// larger table puts its product on another column if it can. The smaller table's column gets its
/// own count, which core then drops, and its other columns get what is left.
fn split(product: f64, mut columns: Vec<(EqualColumn, CountedColumn)>) -> GroupFactors {
    columns.sort_by_key(|&(equated, _)| equated);
    let (mut left, mut factors) = (product, Vec::new());
    for (equated, column) in columns {
        let factor = if equated == EqualColumn::InLargerTable {
            column.distinct.min(left).max(1.0)
        } else {
            left
        };
        factors.push((column.number, factor));
        left /= factor;
    }
    factors.into()
}

/// Core multiplies the columns' own counts for each grouping set, so their sum is set afterwards.
pub fn resize_grouping_sets(paths: &Paths) {
    let root = paths.rel.root;
    if let Some(level) = statement::level(root).filter(|level| level.policy.counts_groups)
        && let Some(sets) = union_of_sets(&level, root)
    {
        let groups = sets.rows().value;
        paths.resize_grouping_sets(groups);
        level.record.add(|| {
            let aliases: Vec<_> = root
                .rels()
                .filter(|rel| rel.is_base())
                .map(Rel::alias)
                .collect();
            Decision::Groups {
                alias: aliases.join(", "),
                groups,
                grouping: Grouping::GroupBy,
            }
        });
    }
}

fn union_of_sets(level: &Level, root: Root) -> Option<Relation> {
    let sets = root.grouping_sets();
    if sets.len() > MAX_GROUPING_SETS || !level.is_described() {
        return None;
    }
    let input = joins::relation(level, AnyRel::top_of(root)?, false);
    let grouped: Vec<Relation> = sets
        .iter()
        .map(|set| groups::grouped(level, &input, set))
        .collect::<Option<_>>()?;
    Some(Relation::union(&grouped, None))
}
