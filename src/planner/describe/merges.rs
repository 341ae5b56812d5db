//! What a merge join reads before its two sides first meet.
//!
//! In `a JOIN b USING (id) WHERE a.id > $cursor`, an index takes `a` straight to the cursor. Core
//! passes no such bound on to `b`, which is read from its start, and core does not charge for that.

use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Flow, JoinMethod, Path, Root};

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
