//! What a merge join reads before its two sides first meet.
//!
//! In `a JOIN b USING (id) WHERE a.id > $cursor`, an index takes `a` straight to the cursor. Core
//! passes no such bound on to `b`, which is read from its start, and core does not charge for that.

use crate::pg::planner::{Flow, JoinMethod, Path, Root};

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
    let behind = |own: Option<f64>, other: Option<f64>| match (own, other) {
        (Some(own), Some(other)) if own < other => (other - own) / (1.0 - own),
        _ => 0.0,
    };
    Skipped {
        of_outer: behind(outer, inner),
        of_inner: behind(inner, outer),
    }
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
