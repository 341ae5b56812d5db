//! Finds the queries that are too quick to pay for an estimate, and cannot be planned badly.

use code_estimate::Reason;
use code_estimate::tuning::{FEW_ROWS, SAFE_FACTOR};

use crate::cache;
use crate::pg::planner::{Path, Paths, Root};
use crate::pg::{Attno, Oid, session};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bypass {
    /// Unique keys find every table's row.
    UniqueLookup,
    /// The query reads one table, and fixes this indexed column, none of whose values has many
    /// rows.
    SmallIndexScan(Attno),
    /// The query wants the first few rows of one table, and this index holds them in order.
    IndexedPage(Oid),
}

impl Bypass {
    /// What can be told before any path is built.
    pub fn of(root: Root) -> Option<Self> {
        // A subquery's key may be looked up in the query above, which then needs its table's model.
        if root.is_lookup_by_keys() && !root.may_give_a_key() {
            return Some(Self::UniqueLookup);
        }
        if let Some(column) = column_of_few_rows(root) {
            return Some(Self::SmallIndexScan(column));
        }
        index_of_page(root).map(Self::IndexedPage)
    }

    /// The reason to leave a table alone, if core's own paths bear it out.
    pub fn confirmed_by(self, paths: &Paths) -> Option<Reason> {
        match self {
            Self::UniqueLookup => Some(Reason::UniqueLookup),
            Self::SmallIndexScan(column) => {
                is_sure_to_use(paths, column).then_some(Reason::SmallIndexScan)
            }
            Self::IndexedPage(index) => {
                reads_only_the_page(paths, index).then_some(Reason::SmallIndexScan)
            }
        }
    }
}

fn column_of_few_rows(root: Root) -> Option<Attno> {
    let rel = root.only_table().filter(|_| root.is_outermost())?;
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

fn index_of_page(root: Root) -> Option<Oid> {
    let rows = root.page_rows().filter(|&rows| rows <= FEW_ROWS)?;
    // The level above builds on a subquery's rows, unless it takes just one value from it.
    if !root.is_outermost() && (rows > 1.0 || !root.is_in_expression()) {
        return None;
    }
    let rel = root.only_table()?;
    rel.index_for_order(root.first_sort_column(rel.range_index())?.number)
}

/// Whether core, with no model, prefers a scan of `index` that needs no sort and rejects no row.
fn reads_only_the_page(paths: &Paths, index: Oid) -> bool {
    let (rel, root) = (paths.rel, paths.rel.root);
    let share = root
        .page_rows()
        .map_or(1.0, |wanted| (wanted / rel.rows()).min(1.0));
    let cost = |path: &Path| {
        path.cost_of_share(if path.has_wanted_order(root) {
            share
        } else {
            1.0
        })
    };
    let cheapest = paths.iter().min_by(|a, b| cost(a).total_cmp(&cost(b)));
    let scan = cheapest
        .filter(|path| path.has_wanted_order(root))
        .and_then(Path::index);
    scan.zip(rel.as_base()).is_some_and(|(scan, table)| {
        scan.index() == index
            && table
                .clauses()
                .into_iter()
                .all(|clause| scan.applies(clause))
    })
}

/// Whether core, with no model, expects few rows too, and no other path comes close to fetching
/// them by `column` and sorting them.
fn is_sure_to_use(paths: &Paths, column: Attno) -> bool {
    let uses_column = |path: Path| {
        path.index()
            .is_some_and(|index| index.first_column() == column)
    };
    let rows = paths.rel.rows();
    let Some(cheapest) = paths
        .iter()
        .next()
        .filter(|&path| rows <= FEW_ROWS && uses_column(path))
    else {
        return false;
    };
    let share = paths
        .rel
        .root
        .wanted_rows(rows)
        .map_or(1.0, |wanted| (wanted / rows).min(1.0));
    let sorted = cheapest.total_cost()
        + session::cost_settings().cpu_tuple_cost * FEW_ROWS * FEW_ROWS.log2();
    paths
        .iter()
        .all(|path| uses_column(path) || path.cost_of_share(share) > SAFE_FACTOR * sorted)
}
