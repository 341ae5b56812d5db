//! Gives core the models' counts of distinct values, through the statistics that it reads.
//!
//! No hook lets an extension estimate groups before paths are chosen. But core multiplies the
//! grouped columns' counts, so while it groups, one column gets the joint count and the others one.

use std::rc::Rc;

use code_model::Weights;

use super::level::{Level, Overrides};
use crate::estimate::{GroupCount, ScanEstimate, TracedStep, trace_of};
use crate::pg::Attno;
use crate::pg::expr::Expr;
use crate::pg::planner::{AnyRel, Counts, EntryId, Join, Rel, RelSet, Root, Stage};
use crate::settings;

pub fn distinct_values(root: Root, entry: EntryId, number: Attno) -> Option<Counts> {
    let level = Level::of(root)
        .filter(|level| level.is_corrected.get() && settings::ENABLE_GROUPS.get())?;
    let range_index = level.opened.borrow().get(&entry)?.range_index;
    let scan = level.scan(range_index).ok()?;
    let of_column = scan.counts(number);
    if let Some(&(_, distinct)) = overrides(&level, &scan)
        .as_deref()
        .and_then(|all| all.iter().find(|own| own.0 == number))
    {
        scan.rel.drop_statistics();
        return Some(Counts {
            distinct,
            null_fraction: of_column.map_or(0.0, |own| own.null_fraction),
            table_rows: scan.rel.tuples(),
        });
    }
    // A partition may hold few of its model's values.
    of_column.filter(|_| scan.estimator.share() == 1.0)
}

/// The groups that the expressions make of a table's rows, once it is joined with `rels`.
fn groups_of(
    level: &Level,
    scan: &ScanEstimate,
    expressions: &[Expr],
    rels: &RelSet,
) -> Option<GroupCount> {
    let top = level
        .scan(scan.rel.top().range_index())
        .ok()
        .filter(|top| {
            Rc::ptr_eq(
                &top.estimator.binding.loaded,
                &scan.estimator.binding.loaded,
            )
        })?;
    let is_own = |expr: &Expr| {
        expr.columns()
            .iter()
            .any(|&column| top.estimator.columns().number(column).is_some())
    };
    let own: Vec<Expr> = expressions.iter().copied().filter(is_own).collect();
    own.first()?;
    let survival = level
        .graph
        .get()
        .and_then(|graph| graph.survival(top.rel.range_index(), rels));
    scan.groups(
        &top,
        &own,
        survival.as_ref().map(|(column, of_bin)| Weights {
            column: *column,
            of_bin,
        }),
    )
}

/// The count that core turns into `wanted`, since it lowers a count for the scan's clauses itself.
/// This inverts the formula in `estimate_num_groups`.
fn before_filter(rel: Rel, wanted: f64) -> f64 {
    let (tuples, rows) = (rel.tuples(), rel.rows());
    if rows >= tuples {
        return wanted;
    }
    let after = |count: f64| count * (1.0 - (1.0 - rows / tuples).powf(tuples / count));
    let (mut low, mut high) = (wanted, tuples);
    while high > 1.0002 * low && after(low) < wanted - 0.25 {
        let middle = (low * high).sqrt();
        *(if after(middle) < wanted {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    low
}

/// What the table's columns must say, if core is grouping just now.
fn overrides(level: &Level, scan: &ScanEstimate) -> Option<Overrides> {
    let (root, uniquing) = (scan.rel.root, level.uniquing.borrow().clone());
    let stage = if uniquing.is_some() {
        None
    } else {
        Some(root.stage()?)
    };
    let key = (stage, scan.rel.range_index());
    if let Some(known) = level.overrides.borrow().get(&key) {
        return Some(known.clone());
    }
    let grouping = stage.map(|stage| root.grouping(stage));
    let has_sets = grouping
        .as_ref()
        .is_some_and(|grouping| !grouping.sets.is_empty());
    let (expressions, rels) =
        uniquing.or_else(|| Some((grouping?.expressions, root.base_rels())))?;
    let groups = groups_of(level, scan, &expressions, &rels);
    let overrides: Overrides = groups.as_ref().map_or_else(Rc::default, |groups| {
        let joint = before_filter(
            scan.rel,
            (groups.count / 2_f64.powi(groups.booleans)).max(1.0),
        );
        // Each grouping set takes some of the columns, so there each keeps a part of the count.
        let logarithm: f64 = groups
            .columns
            .iter()
            .map(|(_, own)| own.max(1.0).ln())
            .sum();
        let count = |(position, &(number, own)): (usize, &(Attno, f64))| match has_sets {
            true => (
                number,
                own.max(1.0)
                    .powf((joint.ln() / logarithm.max(1e-9)).min(1.0)),
            ),
            false => (number, if position == 0 { joint } else { 1.0 }),
        };
        groups.columns.iter().enumerate().map(count).collect()
    });
    if let Some((trace, groups)) = trace_of(root).zip(groups) {
        let note = match stage {
            Some(Stage::GroupBy) => "distinct values for GROUP BY",
            Some(Stage::Distinct) => "distinct values for DISTINCT",
            None => "distinct values of a subquery under IN or EXISTS",
        };
        trace.step(TracedStep {
            kind: "groups",
            relations: scan.rel.alias(),
            is_modelled: true,
            rows: groups.count,
            note: note.to_owned(),
        });
    }
    level.overrides.borrow_mut().insert(key, overrides.clone());
    Some(overrides)
}

/// Sizes the right side of a semi join as it is once made unique. Returns whether it did.
pub fn correct_unique_side(level: &Level, join: Join) -> bool {
    let expressions = join.unique_expressions();
    let is_modelled = |expr: &Expr| {
        expr.columns()
            .iter()
            .filter_map(|column| column.column())
            .any(|(index, _)| level.scan(index).is_ok())
    };
    if !settings::ENABLE_GROUPS.get() || !expressions.iter().any(is_modelled) {
        return false;
    }
    let right = join.sides()[1].rels();
    if level.unique_sides.borrow_mut().insert(right.clone()) {
        level.uniquing.replace(Some((expressions, right)));
        join.remake_unique_side();
        level.uniquing.take();
        level
            .overrides
            .borrow_mut()
            .retain(|(stage, _), _| stage.is_some());
        return join.makes_unique();
    }
    false
}

/// Core asks for each grouping set's count with the same statistics, so their sum is set afterwards.
pub fn groups_built(output: AnyRel) {
    let root = output.root;
    let Some(level) = Level::of(root).filter(|level| {
        level.is_corrected.get() && settings::ENABLE_GROUPS.get() && root.has_grouping_sets()
    }) else {
        return;
    };
    let (rels, most) = (root.base_rels(), root.joined_rows().unwrap_or(f64::MAX));
    let of_set = |set: &Vec<Expr>| {
        let mut tables: Vec<usize> = set
            .iter()
            .flat_map(|expr| expr.columns())
            .map(|column| Some(column.column()?.0))
            .collect::<Option<_>>()?;
        tables.sort_unstable();
        tables.dedup();
        let counts = tables
            .into_iter()
            .map(|index| Some(groups_of(&level, &*level.scan(index).ok()?, set, &rels)?.count));
        Some(counts.product::<Option<f64>>()?.min(most))
    };
    let sets = root.grouping(Stage::GroupBy).sets;
    const MAX_SETS: usize = 32;
    if let Some(groups) = Some(&sets)
        .filter(|sets| sets.len() <= MAX_SETS)
        .and_then(|sets| sets.iter().map(of_set).sum::<Option<f64>>())
    {
        output.resize_grouping_sets(groups);
    }
}
