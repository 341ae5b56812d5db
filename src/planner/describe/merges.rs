//! What a merge join reads before its two sides first meet, and what it leaves unread at the end.
//!
//! In `a JOIN b USING (id) WHERE a.id > $cursor`, an index takes `a` straight to the cursor. Core
//! passes no such bound on to `b`, which is read from its start, and core does not charge for that.

use code_estimate::Column;

use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Flow, IndexPath, JoinFlow, JoinMethod, Path, PathKind, Root};

/// Shares of each side's rows.
#[derive(Default)]
pub struct Skipped {
    pub of_outer: f64,
    pub of_inner: f64,
}

/// Both sides are taken to spread their rows over the key alike.
pub fn skipped<'p>(root: Root<'p>, merge: Path<'p>) -> Skipped {
    let Flow::Join(join) = merge.flow(root) else {
        return Skipped::default();
    };
    let JoinMethod::Merge {
        sorts_outer,
        sorts_inner,
    } = join.method
    else {
        return Skipped::default();
    };
    // A side that is sorted has been read whole by then anyway.
    let start = |side, is_sorted| {
        if is_sorted {
            None
        } else {
            start_of(root, side)
        }
    };
    let (outer, inner) = (
        start(join.outer, sorts_outer),
        start(join.inner, sorts_inner),
    );
    let meeting = [outer, inner, first_row(root, merge)]
        .into_iter()
        .flatten()
        .fold(0.0, f64::max);
    let behind = |start: Option<f64>| match start {
        Some(start) if start < meeting => (meeting - start) / (1.0 - start),
        _ => 0.0,
    };
    Skipped {
        of_outer: behind(outer),
        of_inner: behind(inner),
    }
}

/// The share of the key's range that a bound on either side rules out at the start.
fn first_row<'p>(root: Root<'p>, merge: Path<'p>) -> Option<f64> {
    let (keys, is_descending) = merge.first_merge_key()?;
    let of_key = |key: Expr| {
        let rel = root.rel(key.as_column()?.table)?;
        let starts_key = |clause: &Clause| {
            clause.bound_side().is_some_and(|side| {
                side.is_lower != is_descending
                    && (clause.bounded_operand(side)).is_some_and(|bounded| bounded.equals(key))
            })
        };
        Some(1.0 - rel.selectivity(rel.clauses().into_iter().filter(starts_key)))
    };
    keys.into_iter().filter_map(of_key).reduce(f64::max)
}

/// The share of its key's range that an ordered path leaves out at the start, if an index scan
/// gives it that order.
fn start_of<'p>(root: Root<'p>, mut path: Path<'p>) -> Option<f64> {
    loop {
        path = match path.flow(root) {
            Flow::Scan => {
                let (rel, index) = (path.rel(root).as_base()?, path.index()?);
                return Some(1.0 - rel.selectivity(index.starting_bounds()));
            }
            Flow::Join(join) => join.outer,
            Flow::Pass(input) => input,
            _ => return None,
        };
    }
}

/// The share of its inner table that a merge of two index scans has read when a bound on the outer one
/// ends it. Core looks only at the two columns' greatest values.
pub fn inner_share_read<'p>(root: Root<'p>, merge: Path<'p>, join: &JoinFlow<'p>) -> Option<f64> {
    let is_unsorted = matches!(
        join.method,
        JoinMethod::Merge {
            sorts_outer: false,
            sorts_inner: false
        }
    );
    let (PathKind::Index(outer), PathKind::Index(inner), true) =
        (join.outer.kind(), join.inner.kind(), is_unsorted)
    else {
        return None;
    };
    let (bounds, rel) = (outer.ending_bounds(), join.inner.rel(root).as_base()?);
    if bounds.is_empty() || !inner.clauses().is_empty() {
        return None;
    }
    let (keys, _) = merge.first_merge_key()?;
    let is_first_of = |index: IndexPath, key: Expr, table: usize| {
        let number = index.first_column();
        key.as_uncast_column() == Some(Column { table, number })
    };
    let outer_table = join.outer.rel(root).as_base()?.range_index();
    let [_, inner_key] = [keys, [keys[1], keys[0]]].into_iter().find(|&[a, b]| {
        is_first_of(outer, a, outer_table)
            && is_first_of(inner, b, rel.range_index())
            && a.type_id() == b.type_id()
    })?;
    let on_inner = |bound: &Clause<'p>| {
        Clause::bare(
            bound
                .expr
                .moved_to(rel.range_index(), |_| inner.first_column()),
        )
    };
    // The bound's own value is read too. Core judges a row comparison by its first column alone.
    let one_value = 1.0 / root.count_groups(&[inner_key], rel.tuples().max(1.0));
    Some(rel.selectivity(bounds.iter().map(on_inner)) + one_value).filter(|&share| share < 1.0)
}
