//! What is known of one query level's relations.
//!
//! It is all plain data. Tables are known by their places in the range table, and nothing is
//! borrowed across a call into PostgreSQL, which could come back to a hook.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use code_estimate::{
    Column, Grouped, IndexSet, JoinGraph, JoinMethod, Listed, Memo, Order, Relation, Scenario, Walk,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::decision::{Grouping, Obstacle, Record};
use super::describe::bypass::Bypass;
use super::describe::table::ModelledTable;
use crate::clauses::Comparisons;
use crate::pg::expr::{Expr, NodeId};
use crate::pg::planner::{Computed, CostFunction, Root};
use crate::pg::{Attno, Oid};

/// What the models do in one planning.
#[derive(Clone)]
pub struct Policy {
    pub costs_limits: bool,
    pub hedges: bool,
    /// If set, every hedge that is possible is made, and has this budget.
    pub forced_budget: Option<u64>,
    pub sizes_joins: bool,
    pub counts_groups: bool,
    pub sees_subqueries: bool,
    pub discounts_probes: bool,
    pub may_bypass: bool,
    /// What to assume of a prepared statement's parameters.
    pub scenario: Option<Scenario>,
    /// If set, no other index is used.
    pub only_indexes: Option<Rc<[Oid]>>,
}

/// The parameters without a value that a model has met. Later variants are harder to rehearse.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum OpenParameters {
    None,
    /// A value would change only how many rows match, as in `column = $1` or `column < $1`.
    Selecting,
    /// A value might open the way to an index, as for `LIKE $1`.
    Enabling,
    /// A value might satisfy the predicate of a partial index.
    Proving,
}

/// A table that core has opened, and that may have a model.
#[derive(Clone)]
pub struct OpenedTable {
    pub range_index: usize,
    pub relation: Oid,
    /// Once core has begun to size it: the clauses whose estimates were put off.
    pub postponed: Option<SmallVec<[NodeId; 4]>>,
}

/// The table's column whose values a column has, perhaps through several query levels.
#[derive(Clone)]
pub struct Source {
    pub table: Rc<ModelledTable>,
    pub number: Attno,
}

/// What the steps after a level's joins have made of its rows.
#[derive(Clone, Default)]
pub struct Steps {
    pub groups: Option<Grouped>,
    pub distinct: Option<Grouped>,
    pub window: Option<Window>,
}

/// The one window of a level whose ranks are estimated.
#[derive(Clone)]
pub struct Window {
    pub number: u32,
    pub partitions: Grouped,
    pub has_many_ties: bool,
}

impl Window {
    /// Whether `expr` numbers the rows of each partition, or nearly.
    pub fn is_numbered_by(&self, expr: Expr) -> bool {
        matches!(expr.computed(), Some(Computed::Rank { window, has_ties })
            if window == self.number && !(has_ties && self.has_many_ties))
    }
}

/// A base relation or a child, once it is described.
#[derive(Default)]
struct Described {
    relation: Option<Relation>,
    table: Option<Rc<ModelledTable>>,
    /// For a subquery's first column, and so on.
    sources: Vec<Option<Source>>,
    /// Those of its indexes, which ours stands in for.
    cost_functions: Option<Rc<[CostFunction]>>,
}

#[derive(Clone)]
pub struct SizedJoin {
    pub relation: Relation,
    pub method: Result<JoinMethod, Obstacle>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct JoinKey {
    pub relations: IndexSet,
    /// The order that GEQO chooses is sized again, and more carefully.
    pub in_geqo_trial: bool,
}

#[derive(PartialEq, Eq, Hash)]
pub struct WalkKey {
    pub table: usize,
    pub order: Order,
    pub index: Option<Oid>,
    pub wanted: u64,
    pub is_under_join: bool,
}

/// What core is told of a table's columns, for one of its counts of groups.
pub type GroupFactors = Rc<[(Attno, f64)]>;

pub struct Level {
    pub policy: Policy,
    pub record: Record,
    pub comparisons: Comparisons,

    /// By their range table entries.
    pub opened: RefCell<FxHashMap<NodeId, OpenedTable>>,
    bypass: OnceCell<Option<Bypass>>,
    /// Some opened table is not described yet. An extension may add children after the first paths.
    pub has_new_tables: Cell<bool>,
    pub open_parameters: Cell<OpenParameters>,
    described: RefCell<SmallVec<[Described; 4]>>,

    graph: RefCell<Option<Rc<JoinGraph>>>,
    pub joins: RefCell<FxHashMap<JoinKey, SizedJoin>>,
    /// By the two columns that are equated.
    pub lists: Memo<[Column; 2], Option<Listed>>,
    pub walks: Memo<WalkKey, Option<Walk>>,
    /// The nodes of the columns that core groups by at each stage, and makes unique in semi joins.
    pub grouped_nodes: Memo<Option<Grouping>, Rc<[(NodeId, Grouping)]>>,
    pub group_factors: Memo<(Grouping, usize), GroupFactors>,
    pub steps: RefCell<Steps>,
}

impl Level {
    pub fn new(policy: Policy, record: Record) -> Self {
        Self {
            policy,
            record,
            comparisons: Comparisons::default(),
            opened: RefCell::default(),
            bypass: OnceCell::new(),
            has_new_tables: Cell::new(true),
            open_parameters: Cell::new(OpenParameters::None),
            described: RefCell::default(),
            graph: RefCell::default(),
            joins: RefCell::default(),
            lists: Memo::default(),
            walks: Memo::default(),
            grouped_nodes: Memo::default(),
            group_factors: Memo::default(),
            steps: RefCell::default(),
        }
    }

    /// Why the level may get no estimates, as far as that can be told before any path is built.
    pub fn bypass(&self, root: Root) -> Option<Bypass> {
        if let Some(&known) = self.bypass.get() {
            return known;
        }
        let bypass = if self.policy.may_bypass {
            Bypass::of(root)
        } else {
            None
        };
        *self.bypass.get_or_init(|| bypass)
    }

    /// Once its tables have paths: whether it has been left to PostgreSQL as too short.
    pub fn is_bypassed(&self, root: Root) -> bool {
        !self.is_described() && self.bypass(root).is_some()
    }

    /// Whether the description of its tables has begun.
    pub fn is_described(&self) -> bool {
        !self.described.borrow().is_empty()
    }

    pub fn relation(&self, range_index: usize) -> Option<Relation> {
        self.described.borrow().get(range_index)?.relation.clone()
    }

    pub fn has_served_table(&self) -> bool {
        self.described
            .borrow()
            .iter()
            .any(|own| own.table.is_some())
    }

    /// If a model serves it.
    pub fn table(&self, range_index: usize) -> Option<Rc<ModelledTable>> {
        self.described.borrow().get(range_index)?.table.clone()
    }

    pub fn source(&self, column: Column) -> Option<Source> {
        let all = self.described.borrow();
        let (described, number) = (all.get(column.table)?, column.number);
        match described.table.clone() {
            Some(table) => Some(Source { table, number }),
            None => (described.sources.get(usize::try_from(number - 1).ok()?)?).clone(),
        }
    }

    pub fn set_sources(&self, range_index: usize, sources: Vec<Option<Source>>) {
        self.change(range_index, |described| described.sources = sources);
    }

    pub fn cost_functions(&self, range_index: usize) -> Option<Rc<[CostFunction]>> {
        self.described
            .borrow()
            .get(range_index)?
            .cost_functions
            .clone()
    }

    pub fn set_relation(&self, range_index: usize, relation: Relation) {
        self.change(range_index, |described| described.relation = Some(relation));
    }

    pub fn set_table(&self, table: Rc<ModelledTable>) {
        self.change(table.scan.range_index, |described| {
            described.table = Some(table)
        });
    }

    pub fn set_cost_functions(&self, range_index: usize, functions: Vec<CostFunction>) {
        self.change(range_index, |described| {
            described.cost_functions = Some(functions.into())
        });
    }

    fn change(&self, range_index: usize, change: impl FnOnce(&mut Described)) {
        let mut all = self.described.borrow_mut();
        if all.len() <= range_index {
            all.resize_with(range_index + 1, Described::default);
        }
        change(&mut all[range_index]);
    }

    /// Whether it has several relations, and they are described.
    pub fn has_joins(&self) -> bool {
        self.graph.borrow().is_some()
    }

    pub fn graph(&self) -> Option<Rc<JoinGraph>> {
        self.graph.borrow().clone()
    }

    pub fn set_graph(&self, graph: JoinGraph) {
        self.graph.replace(Some(Rc::new(graph)));
    }

    /// A join that is no part of one of GEQO's trials.
    pub fn join(&self, relations: IndexSet) -> Option<SizedJoin> {
        self.joins
            .borrow()
            .get(&JoinKey {
                relations,
                in_geqo_trial: false,
            })
            .cloned()
    }
}
