//! Finds out why the models gave no estimate for a join.
//!
//! A join is sized once, from the first two sides that core makes it of. The plan may join the same
//! tables in another order, so an obstacle names the table or column that it lies in.

use code_estimate::{Column, Equality, IndexSet, Reason, Relation};

use super::table::ModelledTable;
use crate::pg::attribute::Attribute;
use crate::pg::expr::Form;
use crate::pg::planner::{AnyRel, Clause, Join, Rel, Root};
use crate::pg::{Attno, text};
use crate::planner::decision::Obstacle;
use crate::planner::level::{Level, Source};

/// `clauses` are those that decide which rows match.
pub fn of_join(level: &Level, join: &Join, clauses: &[Clause]) -> Obstacle {
    // Looking takes time, and changes no decision.
    if !level.record.is_kept() {
        return Reason::NoJoinEstimate.into();
    }
    let (root, sides) = (join.rel().root, join.sides().map(AnyRel::rels));
    let fixed: Vec<Equality> = root
        .equalities()
        .filter(|equal| equal.has_constant)
        .collect();
    let is_fixed = |column: &Column| fixed.iter().any(|equal| equal.columns.contains(column));

    // Given `a.id = b.id AND a.id = 1`, core filters both tables and drops the join's clause.
    let mut has_fixed_key = fixed.iter().any(|equal| spans(&equal.columns, &sides));
    let mut has_other_clause = false;
    for clause in clauses {
        match clause.equated().filter(|columns| spans(columns, &sides)) {
            // An outer join keeps that clause. From PostgreSQL 16, TRUE stands in its place.
            Some(columns) if columns.iter().all(is_fixed) => has_fixed_key = true,
            None if matches!(clause.expr.form(), Form::Constant) => {
                has_fixed_key |= !clause.is_gate_or_join();
            }
            Some(columns) => return of_equality(level, root, columns),
            None => has_other_clause |= clause.expr.has_columns(),
        }
    }
    if has_other_clause {
        Reason::NothingEquated.into()
    } else if join.sides().iter().any(|side| side.rows() == 0.0) {
        Reason::EmptySide.into()
    } else if has_fixed_key {
        Reason::FixedKey.into()
    } else {
        Reason::NoJoinClause.into()
    }
}

/// Whether each side has one of the columns.
fn spans(columns: &[Column], sides: &[IndexSet; 2]) -> bool {
    (sides.iter()).all(|side| columns.iter().any(|column| side.contains(column.table)))
}

fn of_equality(level: &Level, root: Root, columns: [Column; 2]) -> Obstacle {
    for column in columns {
        let Some(rel) = root.rel(column.table) else {
            continue;
        };
        let Some(Source { table, number }) = level.source(column) else {
            return of_table(level, rel);
        };
        if let Err(reason) = check_column(&table, number) {
            return Obstacle {
                reason,
                subject: column_name(rel, column.number),
            };
        }
    }
    if level.policy.counts_groups {
        Reason::NoJoinEstimate.into()
    } else {
        Reason::GroupsAreOff.into()
    }
}

/// For a relation of the FROM clause that no model serves.
fn of_table(level: &Level, rel: Rel) -> Obstacle {
    let about = |rel: Rel, reason| Obstacle {
        reason,
        subject: Some(rel.alias()),
    };
    if rel.relation().is_none() {
        return about(rel, Reason::NotATable);
    }
    let partitions = (rel.root.rels()).filter(|child| child.top() == rel && !child.is_dummy());
    for table in std::iter::once(rel).chain(partitions) {
        if let Some(Relation::Opaque { reason, .. }) = level.relation(table.range_index()) {
            return about(table, reason);
        }
    }
    about(rel, Reason::NoSharedModel)
}

/// The reason, if `Scan::usable_column` refuses the column.
fn check_column(table: &ModelledTable, number: Attno) -> Result<(), Reason> {
    let (column, _) = table.binding().column(number).ok_or(Reason::NotModelled)?;
    if table.access().leakproof_only {
        return Err(Reason::RowSecurity);
    }
    table.columns().permitted(column)?;
    if table.scan.has_drifted(column) {
        return Err(Reason::Drifted);
    }
    Ok(())
}

fn column_name(rel: Rel, number: Attno) -> Option<String> {
    let name = Attribute::find(rel.relation()?, number)?.name();
    Some(format!("{}.{}", rel.alias(), text::quote_identifier(&name)))
}
