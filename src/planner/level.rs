//! What the hooks keep while a query level with modelled tables is planned.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::per_table::PerTable;
use super::postponement::Postponement;
use super::stakes::Stakes;
use crate::clauses::Reason;
use crate::estimate::{JoinGraph, Order, ScanEstimate, Walk, trace_of};
use crate::pg::expr::Expr;
use crate::pg::local::backend_local;
use crate::pg::planner::{EntryId, IndexCosting, Rel, RelSet, Root, Stage};
use crate::pg::{Attno, Oid};

/// A table that may have a model.
pub struct Opened {
    pub range_index: usize,
    pub relation: Oid,
    pub postponement: Option<Postponement>,
}

/// A table, the order of its rows, and the index that gives them.
pub type WalkOf = (usize, Order, Option<Oid>);

/// The counts of distinct values to give core for a table's columns.
pub type Overrides = Rc<[(Attno, f64)]>;

/// Tables are known by their places in the range table. Nothing here is borrowed across a call
/// into PostgreSQL, which could come back to a hook.
#[derive(Default)]
pub struct Level {
    pub opened: RefCell<FxHashMap<EntryId, Opened>>,
    stakes: Cell<Option<Stakes>>,
    pub is_corrected: Cell<bool>,
    pub scans: PerTable<Result<Rc<ScanEstimate>, Reason>>,
    /// The cost functions of each table's indexes, which ours stands in for.
    pub costings: PerTable<Vec<IndexCosting>>,
    /// For each partition, the rows of those before it.
    pub rows_before: OnceCell<FxHashMap<usize, f64>>,
    pub graph: OnceCell<JoinGraph>,
    /// Each join's rows and how they were found, if the models knew.
    pub joins: RefCell<FxHashMap<RelSet, Option<(f64, &'static str)>>>,
    /// The last join was one of GEQO's trials.
    pub is_trying: Cell<bool>,
    /// A join's paths are being built for the second time.
    pub is_rebuilding: Cell<bool>,
    /// What core is making unique just now, and the relations whose join that is.
    pub uniquing: RefCell<Option<(Vec<Expr>, RelSet)>>,
    pub unique_sides: RefCell<FxHashSet<RelSet>>,
    pub overrides: RefCell<FxHashMap<(Option<Stage>, usize), Overrides>>,
    /// The walks that a join's paths share.
    pub walks: RefCell<Vec<(WalkOf, Option<Walk>)>>,
}

backend_local! {
    static LEVELS: Vec<(Root, Rc<Level>)>
}

impl Level {
    pub fn of(root: Root) -> Option<Rc<Self>> {
        LEVELS.with_borrow(|levels| {
            levels
                .iter()
                .rfind(|(own, _)| *own == root)
                .map(|(_, level)| level.clone())
        })
    }

    /// The root's level, made now if need be. It ends with the planner's memory.
    pub fn open(root: Root) -> Rc<Self> {
        Self::of(root).unwrap_or_else(|| {
            root.on_end(move || {
                let ended = LEVELS.with_borrow_mut(|levels| {
                    Some(levels.remove(levels.iter().rposition(|(own, _)| *own == root)?))
                });
                drop(ended);
            });
            let level = Rc::new(Self::default());
            LEVELS.with_borrow_mut(|levels| levels.push((root, level.clone())));
            level
        })
    }

    pub fn stakes(&self, root: Root) -> Stakes {
        let stakes = self.stakes.get().unwrap_or_else(|| {
            if trace_of(root).is_some() {
                Stakes::Open
            } else {
                Stakes::of(root)
            }
        });
        self.stakes.set(Some(stakes));
        stakes
    }

    pub fn scan(&self, range_index: usize) -> Result<Rc<ScanEstimate>, Reason> {
        self.scans
            .with(range_index, Clone::clone)
            .unwrap_or(Err(Reason::NoModel))
    }
}

/// The names of some of a level's relations, for a trace.
pub fn aliases(root: Root, rels: &RelSet) -> String {
    Vec::from_iter(
        rels.iter()
            .filter_map(|index| root.rel(index))
            .map(Rel::alias),
    )
    .join(", ")
}
