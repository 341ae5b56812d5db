//! The planner hook.
//!
//! PostgreSQL has no hook for selectivities, and sizes every relation before it builds any path.
//! So at the first path hook of a query level we correct all of its modelled tables, and rebuild
//! the paths of the one relation that already has them.

mod access;
mod comparison;
mod correction;
mod evaluation;
mod factors;
pub mod inspection;
mod postponement;
mod reason;
mod search;
mod staleness;
mod table;
mod translate;

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

pub use reason::Reason;

use crate::cache::{self, Binding};
use crate::pg::Oid;
use crate::pg::planner::{EntryId, IndexScan, Rel, Root, RunCosting};
use crate::settings;
use access::Access;
use comparison::Comparisons;
use correction::Correction;
use postponement::Postponement;
use table::Table;

/// By index in the range table.
type Corrections = FxHashMap<usize, Result<Correction, Reason>>;

/// A table that is yet to be corrected.
struct Pending {
    range_index: usize,
    binding: Rc<Binding>,
    postponement: Option<Postponement>,
}

/// A query level that has tables with models.
#[derive(Default)]
struct Level {
    tables: RefCell<FxHashMap<EntryId, Pending>>,
    corrections: OnceCell<Corrections>,
}

thread_local! {
    /// Never borrowed across a call into PostgreSQL, which could plan another query.
    static LEVELS: RefCell<FxHashMap<Root, Rc<Level>>> = RefCell::default();
}

fn level(root: Root) -> Option<Rc<Level>> {
    LEVELS.with_borrow(|levels| levels.get(&root).cloned())
}

pub fn relation_opened(rel: Rel, relation: Oid) {
    if !settings::ENABLE.get() && !inspection::is_watching(rel.root) {
        return;
    }
    let Some(binding) = cache::binding(relation) else {
        return;
    };
    let root = rel.root;
    let level = level(root).unwrap_or_else(|| {
        root.on_end(move || drop(LEVELS.with_borrow_mut(|levels| levels.remove(&root))));
        LEVELS.with_borrow_mut(|levels| levels.entry(root).or_default().clone())
    });
    let table = Pending {
        range_index: rel.range_index(),
        binding,
        postponement: None,
    };
    level.tables.borrow_mut().insert(rel.entry_id(), table);
}

pub fn statistics_read(root: Root, entry: EntryId) {
    if let Some(level) = level(root)
        && level.corrections.get().is_none()
        && let Some(table) = level.tables.borrow_mut().get_mut(&entry)
        && let Some(unsized_rel) = root.rel(table.range_index).filter(|rel| rel.rows() == 0.0)
    {
        table
            .postponement
            .get_or_insert_with(|| Postponement::of(unsized_rel));
    }
}

pub fn paths_built(rel: Rel) {
    let Some(level) = level(rel.root) else {
        return inspection::observe(rel, None);
    };
    let mut has_changed = false;
    let corrections = level.corrections.get_or_init(|| {
        let corrections;
        (corrections, has_changed) = correct(rel.root, level.tables.take());
        corrections
    });
    if has_changed {
        // Even a table with no model has paths whose costs depend on the other tables' rows.
        rel.rebuild_paths();
    }
    if let Some(Ok(correction)) = corrections.get(&rel.range_index())
        && correction.division.modelled.len() > 1
    {
        rel.recost_bitmap_intersections(|scans| correction.intersection(scans));
    }
    inspection::observe(rel, Some(corrections));
}

/// Returns whether anything that paths depend on has changed.
fn correct(root: Root, mut tables: FxHashMap<EntryId, Pending>) -> (Corrections, bool) {
    let (comparisons, has_barrier) = (Rc::new(Comparisons::default()), root.has_security_barrier());
    let (mut corrections, mut has_changed) = (Corrections::default(), false);
    // For each parent, how its children's tuples and rows have moved.
    let mut moved = FxHashMap::<usize, (f64, f64)>::default();
    for rel in root.rels().rev() {
        let (tuples, rows) = (rel.tuples(), rel.rows());
        if let Some(table) = tables.remove(&rel.entry_id()) {
            let was_postponed = table.postponement.is_some_and(Postponement::end);
            if rel.is_dummy() || rel.is_sampled() {
                continue;
            }
            let correction = correct_table(rel, table.binding, has_barrier, &comparisons);
            match &correction {
                Ok(correction) => has_changed |= !correction.division.modelled.is_empty(),
                Err(_) if was_postponed => {
                    rel.resize(tuples, tuples * rel.selectivity(rel.clauses()))
                }
                Err(_) => {}
            }
            has_changed |= was_postponed;
            corrections.insert(rel.range_index(), correction);
        } else if let Some((more_tuples, more_rows)) = moved.remove(&rel.range_index()) {
            // Before PostgreSQL 18, a parent's tuples are its rows.
            let more_tuples = if tuples == rows {
                more_rows
            } else {
                more_tuples
            };
            rel.resize(
                (tuples + more_tuples).max(rows + more_rows),
                rows + more_rows,
            );
        }
        if (rel.tuples(), rel.rows()) != (tuples, rows) {
            has_changed = true;
            if let Some(parent) = rel.parent() {
                let sums = moved.entry(parent.range_index()).or_default();
                *sums = (sums.0 + rel.tuples() - tuples, sums.1 + rel.rows() - rows);
            }
        }
    }
    (corrections, has_changed)
}

fn correct_table(
    rel: Rel,
    binding: Rc<Binding>,
    has_barrier: bool,
    comparisons: &Rc<Comparisons>,
) -> Result<Correction, Reason> {
    if rel.uses_remote_estimate() {
        return Err(Reason::RemoteEstimate);
    }
    let access = Access::to(rel, &binding, has_barrier)?;
    let freshness = binding.freshness(rel.pages()).ok_or(Reason::Unreadable)?;
    let mut table = Table::new(
        rel.root,
        rel.range_index(),
        binding,
        access,
        comparisons.clone(),
    );
    table.has_changed = freshness.unlearned > 0.0;
    // A model of no rows says nothing about any that came later.
    if freshness.is_stale()
        || (table.share() == 0.0 || table.binding.stored.model().rows() == 0)
            && freshness.unlearned > 0.0
    {
        return Err(Reason::Stale);
    }
    Correction::apply(table, rel, freshness)
}

fn cost_index(rel: Rel, scan: IndexScan, run: &mut RunCosting) {
    let level = level(rel.root).expect("an index is wrapped while its level is planned");
    match level
        .corrections
        .get()
        .and_then(|all| all.get(&rel.range_index()))
    {
        Some(Ok(correction)) => correction.cost_index(scan, run),
        _ => panic!("an index is costed before its table is corrected"),
    }
}
