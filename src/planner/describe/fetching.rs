//! The rows that a scan fetches from its table, and the work that this takes.

use code_estimate::{Amount, IndexSet, Relation};

use crate::pg::attribute::Attribute;
use crate::pg::planner::{IndexPath, Path, PathKind, Rel};
use crate::pg::statistics;

/// The buffers that an index scan touches to find its first entry.
const DESCENT: f64 = 3.0;

/// By the whole scan, before its filter. `applied` are the clauses that its indexes apply.
pub fn rows(rel: Rel, path: Path, relation: Option<&Relation>, applied: &IndexSet) -> Amount {
    let rows = rel.tuples() * path.share_fetched();
    let is_known = |position: usize| {
        let filter = relation.and_then(Relation::filter);
        filter.is_some_and(|filter| filter.clauses.is_known(position))
    };
    let is_sure = match path.kind() {
        PathKind::Sequential => true,
        // Which clauses a union of bitmaps applies cannot be told.
        PathKind::Bitmap(None) => (0..rel.clauses().len()).all(is_known),
        _ => applied.iter().all(is_known),
    };
    if is_sure
        && (path.parameter_clauses().is_empty() || matches!(path.kind(), PathKind::Sequential))
    {
        Amount::exactly(rows)
    } else {
        Amount::guessed(rows, rel.tuples())
    }
}

/// From 0 for an index that has the order of the table's pages, to 1. Core weighs them the same way.
pub fn scatter(rel: Rel, path: Path) -> Option<f64> {
    let (table, index) = (rel.relation()?, path.index()?);
    let column = Attribute::find(table, index.first_column())?;
    Some(1.0 - statistics::correlation(table, &column)?.powi(2))
}

/// `read` are the rows that a scan comes to.
pub fn work(rel: Rel, path: Path, read: Amount, scatter: f64) -> Amount {
    let in_page_order = 1.0 + f64::from(rel.pages()) / rel.tuples().max(1.0);
    if matches!(path.kind(), PathKind::Sequential) {
        return read * Amount::exactly(in_page_order);
    }
    // Each row may lie on the page of the one before, or on another.
    let scattered = Amount {
        least: in_page_order,
        expected: in_page_order + scatter * (2.0 - in_page_order).max(0.0),
        most: 2.0_f64.max(in_page_order),
    };
    let mut fetching = read * scattered;
    let pages = f64::from(rel.pages());
    if read.most > pages && reads_each_page_once(path) {
        fetching.expected = fetching.expected.min(read.expected + pages);
        fetching.most = fetching.most.min(read.most + pages);
    }
    let search = |index: IndexPath| DESCENT.max(index.pages_read_in_any_case());
    Amount::exactly(path.indexes().into_iter().map(search).sum()) + fetching
}

fn reads_each_page_once(path: Path) -> bool {
    matches!(path.kind(), PathKind::Bitmap(_)) || path.index().is_some_and(IndexPath::finds_one_key)
}
