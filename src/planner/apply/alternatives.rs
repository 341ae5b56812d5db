//! Has core count all the calls of an `EXISTS` that it could hash instead.
//!
//! Core chooses by the rows of one run of the step that tests it. On the inner side of a nested loop
//! that is a row or two, however long the loop. A model that rightly expects an early match can then
//! make a scan for each row look cheaper than a single one.

use rustc_hash::FxHashMap;

use crate::pg::expr::NodeId;
use crate::pg::interrupts;
use crate::pg::planner::{Alternatives, Flow, JoinMethod, Path, Paths, Root, Tested};
use crate::planner::statement;

/// Each with the most runs of a step that tests it.
type Runs<'p> = FxHashMap<NodeId, (Alternatives<'p>, f64)>;

/// How often a path is started, and the share of its rows that is read each time.
#[derive(Clone, Copy)]
struct Usage {
    runs: f64,
    share: f64,
}

pub fn count_loops(paths: &Paths) {
    let root = paths.rel.root;
    if !root.has_alternatives() || !statement::has_served_table(root) {
        return;
    }
    let mut found = Runs::default();
    if let Some(path) = paths.chosen() {
        let once = Usage {
            runs: 1.0,
            share: 1.0,
        };
        find(root, path, once, &mut found);
    }
    for (alternatives, runs) in found.into_values() {
        alternatives.multiply_calls(runs.max(1.0));
    }
}

fn find<'p>(root: Root<'p>, path: Path<'p>, usage: Usage, found: &mut Runs<'p>) {
    interrupts::check_stack_depth();
    for Tested {
        alternatives,
        share,
    } in path.alternatives(root)
    {
        let (_, most) = found
            .entry(alternatives.id())
            .or_insert((alternatives, 0.0));
        *most = most.max(usage.runs * share);
    }
    let whole = Usage {
        share: 1.0,
        ..usage
    };
    match path.flow(root) {
        Flow::Join(join) if matches!(join.method, JoinMethod::NestedLoop) => {
            let is_run_once = join.inner.is_cached() && join.inner.required_rels().is_empty();
            let loops = if is_run_once {
                1.0
            } else {
                join.outer.rows() * usage.share
            };
            let runs = usage.runs * loops;
            find(root, join.outer, usage, found);
            find(root, join.inner, Usage { runs, ..whole }, found);
        }
        // Of a hedge, only the first plan counts. Both plans share the choice, and a hash table that
        // the second would want cannot be paused, so it would delay the first.
        Flow::Limit(input) => {
            let share = (usage.share * path.rows() / input.rows().max(1.0)).min(1.0);
            find(root, input, Usage { share, ..usage }, found);
        }
        Flow::Block(input) => find(root, input, whole, found),
        _ => {
            for input in path.inputs() {
                find(root, input, usage, found);
            }
        }
    }
}
