//! Gives a prepared statement's parameters the extreme values of a rehearsal.

use code_estimate::Scenario;

use super::table::ModelledTable;
use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Rel};
use crate::planner::level::{Level, OpenParameters};

pub fn open_in(rel: Rel, clause: Clause) -> OpenParameters {
    if !clause.expr.has_external_parameter() {
        OpenParameters::None
    } else if may_prove_index(rel, clause) {
        OpenParameters::Proving
    } else if is_comparison(clause) {
        OpenParameters::Selecting
    } else {
        OpenParameters::Enabling
    }
}

fn may_prove_index(rel: Rel, clause: Clause) -> bool {
    let tested = clause.expr.columns();
    let mut columns = rel
        .unproven_predicates()
        .into_iter()
        .flat_map(Expr::columns);
    columns.any(|column| tested.iter().any(|own| own.equals(column)))
}

fn is_comparison(clause: Clause) -> bool {
    clause.equality().is_some() || clause.bound_side().is_some() || clause.expr.is_row_comparison()
}

/// Has the table take each `column = $n` as the scenario has it.
pub fn assume(level: &Level, rel: Rel, table: &ModelledTable, scenario: Scenario) {
    let clauses = rel.clauses();
    let mut described = table.clauses(rel.root, &level.comparisons, &clauses);
    let with_column =
        |(position, _)| Some((clauses[position], equated_column(table, clauses[position])?));
    let all_open = Vec::from_iter(described.left_to_postgres().filter_map(with_column));
    for extreme in Scenario::EXTREMES {
        let takes_it = |(clause, _): &(Clause, usize)| {
            scenario.of_clause(may_prove_index(rel, *clause)) == extreme
        };
        let (open, columns): (Vec<Clause>, Vec<usize>) =
            all_open.iter().copied().filter(takes_it).unzip();
        if open.is_empty() {
            continue;
        }
        let conditions = extreme.conditions(&table.scan, &described.region(), &columns);
        for (clause, condition) in open.into_iter().zip(conditions) {
            if let Some(condition) = condition {
                table.assume(clause, condition);
            }
        }
    }
}

fn equated_column(table: &ModelledTable, clause: Clause) -> Option<usize> {
    let equality = clause
        .equality()
        .filter(|equality| equality.value.has_external_parameter())?;
    let (column, _) = table.columns().leaf(equality.operand)?;
    table.scan.table.may_read(column).then_some(column)
}

/// The scenario's selectivity for any other clause that has a parameter.
pub fn extreme_selectivity(rel: Rel, clause: Clause, scenario: Scenario) -> Option<f64> {
    if !clause.expr.has_external_parameter() || clause.equality().is_some() {
        return None;
    }
    let scenario = scenario.of_clause(may_prove_index(rel, clause));
    // Core takes two bounds that exclude each other for a failure of its statistics, and gives them
    // a default. So a range is made empty by its lower bound alone.
    match open_range(rel, clause) {
        Some(operand) if scenario == Scenario::Rarest => Some(1.0 - rel.null_fraction(operand)),
        _ => Some(scenario.selectivity()),
    }
}

/// What `upper` bounds from above, if a parameter also bounds that from below.
fn open_range<'h>(rel: Rel<'h>, upper: Clause<'h>) -> Option<Expr<'h>> {
    let bounded = |clause: Clause<'h>, is_lower: bool| {
        let side = clause
            .bound_side()
            .filter(|side| side.is_lower == is_lower)?;
        (clause.bounded_operand(side)).filter(|_| clause.expr.has_external_parameter())
    };
    let operand = bounded(upper, false)?;
    let mut lower = rel
        .clauses()
        .into_iter()
        .filter_map(|clause| bounded(clause, true));
    lower.any(|other| other.equals(operand)).then_some(operand)
}
