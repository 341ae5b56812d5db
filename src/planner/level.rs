//! What the hooks keep while a query level with modelled tables is planned.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::postponement::Postponement;
use crate::cache::Binding;
use crate::clauses::Reason;
use crate::estimate::ScanEstimate;
use crate::pg::planner::{EntryId, IndexCosting, Rel, Root};

/// A table that is yet to be corrected.
pub struct Pending {
    pub range_index: usize,
    pub binding: Rc<Binding>,
    pub postponement: Option<Postponement>,
}

/// A table that the planner has a model's estimate for.
pub struct CorrectedScan {
    pub estimate: ScanEstimate,
    /// The cost functions of its indexes, which ours stands in for.
    pub costings: Vec<IndexCosting>,
}

#[derive(Default)]
pub struct Level {
    pub pending: RefCell<FxHashMap<EntryId, Pending>>,
    /// By index in the range table.
    pub scans: OnceCell<FxHashMap<usize, Result<CorrectedScan, Reason>>>,
}

thread_local! {
    /// Never borrowed across a call into PostgreSQL, which could plan another query.
    static LEVELS: RefCell<FxHashMap<Root, Rc<Level>>> = RefCell::default();
}

impl Level {
    pub fn of(root: Root) -> Option<Rc<Self>> {
        LEVELS.with_borrow(|levels| levels.get(&root).cloned())
    }

    /// The root's level, made now if need be. It ends with the planner's memory.
    pub fn open(root: Root) -> Rc<Self> {
        Self::of(root).unwrap_or_else(|| {
            root.on_end(move || drop(LEVELS.with_borrow_mut(|levels| levels.remove(&root))));
            LEVELS.with_borrow_mut(|levels| levels.entry(root).or_default().clone())
        })
    }

    pub fn scan(&self, rel: Rel) -> Option<Result<&CorrectedScan, Reason>> {
        let scan = self.scans.get()?.get(&rel.range_index())?;
        Some(scan.as_ref().map_err(|reason| *reason))
    }
}
