//! Finds the queries that are too quick to pay for an estimate, and cannot be planned badly.

use crate::cache;
use crate::pg::planner::{AnyRel, Path, PathKind, Rel, Root};
use crate::pg::{Attno, session};

/// A scan that fetches no more rows than this is over in the time that planning takes.
const FEW_ROWS: f64 = 32.0;
/// A walk that core thinks this much dearer than fetching and sorting the rows will not be chosen.
const SAFE_FACTOR: f64 = 2.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stakes {
    /// Unique keys find every table's row.
    Keys,
    /// The query reads one table, and fixes this indexed column, none of whose values has many rows.
    FewRows(Attno),
    Open,
}

impl Stakes {
    pub fn of(root: Root) -> Self {
        match root.is_lookup_by_keys() && !root.may_give_a_key() {
            true => Self::Keys,
            false => column_of_few_rows(root).map_or(Self::Open, Self::FewRows),
        }
    }
}

fn column_of_few_rows(root: Root) -> Option<Attno> {
    let rel = root.only_table()?;
    let mut fixed = rel.fixed_index_columns().peekable();
    fixed.peek()?;
    let binding = cache::binding(rel.relation()?)?;
    // If a value has gained many rows since, the model would not know better than core.
    fixed.find(|&number| {
        binding
            .column(number)
            .is_some_and(|(column, _)| binding.loaded.most_rows_of_a_value(column) <= FEW_ROWS)
    })
}

/// Whether core, with no model, expects few rows too and is going to fetch them by `column`.
pub fn is_planned_by(rel: Rel, column: Attno) -> bool {
    let paths = AnyRel::from(rel).paths();
    let Some((cheapest, others)) = paths.split_first() else {
        return false;
    };
    let (PathKind::Index(index) | PathKind::Bitmap(Some(index))) = cheapest.kind() else {
        return false;
    };
    let fraction = rel
        .root
        .wanted_rows(rel.rows())
        .map_or(1.0, |(wanted, _)| (wanted / rel.rows()).min(1.0));
    let sorted =
        cheapest.total_cost() + session::row_and_page_costs().0 * FEW_ROWS * FEW_ROWS.log2();
    let is_harmless = |path: &Path| {
        matches!(path.kind(), PathKind::Index(own) | PathKind::Bitmap(Some(own)) if own.first_column() == column)
            || path.startup_cost() + fraction * (path.total_cost() - path.startup_cost())
                > SAFE_FACTOR * sorted
    };
    rel.rows() <= FEW_ROWS && index.first_column() == column && others.iter().all(is_harmless)
}
