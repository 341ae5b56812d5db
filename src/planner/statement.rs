//! All the state of one run of the planner.
//!
//! It is made when the first table that may have a model is opened, so other statements pay for
//! none of it. It ends with the planner's memory, after an error too.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use code_estimate::Scenario;
use code_verdict::Side;
use smallvec::SmallVec;

use super::decision::{Decision, Record};
use super::level::{Level, OpenParameters, Policy};
use crate::pg::Oid;
use crate::pg::expr::NodeId;
use crate::pg::local::backend_local;
use crate::pg::planner::{Planning, Root};
use crate::settings;

/// Whether a query that is too short to gain from an estimate gets one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ShortQueries {
    /// As in any other planning.
    Bypass,
    Estimate,
}

/// What the extension asks of a planning that it starts itself. Models serve that even if
/// `code.enable` is off.
#[derive(Clone)]
pub struct Request {
    policy: Policy,
    record: Record,
}

impl Request {
    /// Keeps the record of decisions.
    pub fn explain(short_queries: ShortQueries) -> Self {
        Self {
            policy: Policy {
                may_bypass: short_queries == ShortQueries::Bypass,
                ..policy_of_settings()
            },
            record: Record::kept(),
        }
    }

    /// Takes a prepared statement's parameters to have extreme values, and uses only `indexes` if
    /// given.
    pub(super) fn rehearse(scenario: Scenario, indexes: Option<&[Oid]>) -> Self {
        Self {
            policy: Policy {
                scenario: Some(scenario),
                only_indexes: indexes.map(Rc::from),
                hedges: false,
                ..policy_of_settings()
            },
            record: Record::default(),
        }
    }

    /// Once the planning is over.
    pub fn decisions(&self) -> Vec<Decision> {
        self.record.take()
    }
}

fn policy_of_settings() -> Policy {
    Policy {
        costs_limits: settings::ENABLE_LIMITS.get(),
        hedges: settings::ENABLE_HEDGING.get(),
        forced_budget: settings::forced_hedge_budget(),
        sizes_joins: settings::ENABLE_JOINS.get(),
        counts_groups: settings::ENABLE_GROUPS.get(),
        sees_subqueries: settings::ENABLE_SUBQUERIES.get(),
        discounts_probes: settings::ENABLE_PROBE_DISCOUNT.get(),
        may_bypass: true,
        scenario: None,
        only_indexes: None,
    }
}

type LevelOfRoot = (NodeId, Rc<Level>);

struct Statement {
    planning: NodeId,
    /// Later statements have greater numbers.
    number: u64,
    policy: Policy,
    record: Record,
    levels: RefCell<SmallVec<[LevelOfRoot; 2]>>,
}

backend_local! {
    /// There are several if planning one statement has run a function that plans another.
    static STATEMENTS: Vec<Rc<Statement>>
}

thread_local! {
    static LAST_NUMBER: Cell<u64> = const { Cell::new(0) };
}

impl Statement {
    fn of(root: Root) -> Option<Rc<Self>> {
        STATEMENTS.with_borrow(|all| Self::among(all, root).cloned())
    }

    fn among<'a>(all: &'a [Rc<Self>], root: Root) -> Option<&'a Rc<Self>> {
        let planning = root.planning_id();
        all.iter().rfind(|statement| statement.planning == planning)
    }

    fn begin(root: Root) -> Rc<Self> {
        let Request { policy, record } = root.attachment().unwrap_or_else(|| Request {
            policy: policy_of_settings(),
            record: Record::default(),
        });
        LAST_NUMBER.set(LAST_NUMBER.get() + 1);
        let number = LAST_NUMBER.get();
        root.on_end(move || {
            let ended = STATEMENTS.with_borrow_mut(|all| {
                Some(
                    all.remove(
                        all.iter()
                            .rposition(|statement| statement.number == number)?,
                    ),
                )
            });
            drop(ended);
        });
        let statement = Rc::new(Self {
            planning: root.planning_id(),
            number,
            policy,
            record,
            levels: RefCell::default(),
        });
        STATEMENTS.with_borrow_mut(|all| all.push(statement.clone()));
        statement
    }

    fn level(&self, root: Root) -> Option<Rc<Level>> {
        let levels = self.levels.borrow();
        levels
            .iter()
            .rfind(|(id, _)| *id == root.id())
            .map(|(_, level)| level.clone())
    }
}

/// Whether models serve this planning.
pub fn is_enabled(root: Root) -> bool {
    let side = Planning::current().side;
    side.unwrap_or_else(settings::default_side) == Side::Code
        || root.attachment::<Request>().is_some()
}

/// Whether someone will read this planning's decisions, even about tables that have no model.
pub fn is_recorded(root: Root) -> bool {
    root.attachment::<Request>()
        .is_some_and(|request| request.record.is_kept())
}

/// Whether one of the statement's tables so far may have a model.
pub fn has_begun(root: Root) -> bool {
    Statement::of(root).is_some()
}

/// Whether a model serves one of the statement's tables so far, at any level.
pub fn has_served_table(root: Root) -> bool {
    Statement::of(root).is_some_and(|statement| {
        let levels = statement.levels.borrow();
        levels.iter().any(|(_, level)| level.has_served_table())
    })
}

/// `None` unless one of the statement's tables so far may have a model.
pub fn policy(root: Root) -> Option<Policy> {
    Statement::of(root).map(|statement| statement.policy.clone())
}

pub fn note_hedge(root: Root, describe: impl FnOnce() -> Decision) {
    if let Some(statement) = Statement::of(root) {
        statement.record.add(describe);
    }
}

/// The state of a query level, if one of its tables may have a model.
#[inline]
pub fn level(root: Root) -> Option<Rc<Level>> {
    STATEMENTS.with_borrow(|all| Statement::among(all, root)?.level(root))
}

/// The same, made now if need be.
pub fn open_level(root: Root) -> Rc<Level> {
    let statement = Statement::of(root).unwrap_or_else(|| Statement::begin(root));
    statement.level(root).unwrap_or_else(|| {
        let level = Rc::new(Level::new(
            statement.policy.clone(),
            statement.record.clone(),
        ));
        statement
            .levels
            .borrow_mut()
            .push((root.id(), level.clone()));
        level
    })
}

/// Statements that begin from now on have greater numbers.
pub fn last_number() -> u64 {
    LAST_NUMBER.get()
}

/// Whether a model has met a parameter with no value, in a statement that began after `number`.
pub fn has_open_parameters(number: u64) -> bool {
    number < LAST_NUMBER.get() && open_parameters(number) != OpenParameters::None
}

/// Of the statements that began after `number`.
pub fn open_parameters(number: u64) -> OpenParameters {
    let mut open = OpenParameters::None;
    STATEMENTS.with_borrow(|all| {
        for statement in all.iter().filter(|statement| statement.number > number) {
            for (_, level) in statement.levels.borrow().iter() {
                open = open.max(level.open_parameters.get());
            }
        }
    });
    open
}
