//! Has core count all the calls of an `EXISTS` that it could hash instead.
//!
//! Core chooses by the rows of one run of the step that tests it. On the inner side of a nested loop
//! that is a row or two, however long the loop. A model that rightly expects an early match can then
//! make a scan for each row look cheaper than a single one.

use rustc_hash::FxHashMap;

use crate::pg::expr::NodeId;
use crate::pg::interrupts;
use crate::pg::planner::{Alternatives, JoinMethod, Path, PathKind, Paths, Root};
use crate::planner::statement;

/// Each with the most runs of a step that tests it. A hedge's two plans share them.
type Runs<'p> = FxHashMap<NodeId, (Alternatives<'p>, f64)>;

pub fn count_loops(paths: &Paths) {
    let root = paths.rel.root;
    if !root.has_alternatives() || !statement::has_served_table(root) {
        return;
    }
    let mut found = Runs::default();
    if let Some(path) = paths.chosen() {
        find(root, path, 1.0, &mut found);
    }
    for (alternatives, runs) in found.into_values() {
        alternatives.multiply_calls(runs);
    }
}

fn find<'p>(root: Root<'p>, path: Path<'p>, runs: f64, found: &mut Runs<'p>) {
    interrupts::check_stack_depth();
    for alternatives in path.alternatives(root) {
        let (_, most) = found
            .entry(alternatives.id())
            .or_insert((alternatives, runs));
        *most = most.max(runs);
    }
    if let PathKind::Join {
        outer,
        inner,
        method: JoinMethod::NestedLoop,
    } = path.kind()
    {
        let is_run_once = inner.is_cached() && inner.required_rels().is_empty();
        let loops = if is_run_once { 1.0 } else { outer.rows() };
        find(root, outer, runs, found);
        find(root, inner, runs * loops, found);
    } else {
        for input in path.inputs() {
            find(root, input, runs, found);
        }
    }
}
