//! One table's model, applied to sets of its clauses.

use std::cell::RefCell;
use std::rc::Rc;

use code_model::{Estimator, Place, Region, Span, Step};
use rustc_hash::FxHashMap;

use super::access::Access;
use super::comparison::Comparisons;
use super::translate::{Translation, Translator};
use super::{Reason, inspection};
use crate::cache::Binding;
use crate::pg::datum;
use crate::pg::expr::Expr;
use crate::pg::planner::{Bound, Clause, Root};

thread_local! {
    static ESTIMATOR: RefCell<Estimator> = RefCell::new(Estimator::new());
}

/// A clause that the model can estimate.
#[derive(Clone)]
pub struct Modelled {
    pub clause: Clause,
    pub translation: Rc<Translation>,
    pub bound: Option<Bound>,
}

/// Some clauses, parted into the model's and PostgreSQL's.
#[derive(Default)]
pub struct Division {
    pub modelled: Vec<Modelled>,
    pub left: Vec<(Clause, Reason)>,
}

impl Division {
    /// Leaves the clauses for which there is a `reason` to PostgreSQL.
    pub fn give_up(&mut self, mut reason: impl FnMut(&Modelled) -> Option<Reason>) {
        self.modelled.retain(|modelled| {
            let reason = reason(modelled);
            self.left
                .extend(reason.map(|reason| (modelled.clause, reason)));
            reason.is_none()
        });
        if self.left.is_empty() {
            return;
        }
        // Core combines two bounds on one operand, so both must be its own or neither.
        let operands: Vec<Expr> = self
            .left
            .iter()
            .filter_map(|(c, _)| Some(c.bound()?.operand))
            .collect();
        let is_paired = |m: &Modelled| {
            m.bound
                .is_some_and(|b| operands.iter().any(|o| o.equals(b.operand)))
        };
        let paired = self.modelled.extract_if(.., |modelled| is_paired(modelled));
        self.left
            .extend(paired.map(|modelled| (modelled.clause, Reason::OppositeBound)));
    }

    /// The rows that pass every modelled clause, after giving up those that make that too complex.
    pub fn region(&mut self) -> Region {
        let mut region = Region::everything();
        self.give_up(|modelled| {
            (!region.and(&modelled.translation.region)).then_some(Reason::TooLarge)
        });
        region
    }
}

pub struct Table {
    pub binding: Rc<Binding>,
    pub access: Access,
    pub has_changed: bool,
    root: Root,
    range_index: usize,
    comparisons: Rc<Comparisons>,
    translations: RefCell<FxHashMap<Clause, Result<Modelled, Reason>>>,
    /// The table's rows among the model's, if the model holds other tables' too.
    own_rows: Option<Region>,
}

impl Table {
    pub fn new(
        root: Root,
        range_index: usize,
        binding: Rc<Binding>,
        access: Access,
        comparisons: Rc<Comparisons>,
    ) -> Self {
        let own_rows = binding.stored.member_column().map(|column| {
            let dictionary = &binding.stored.model().columns()[column];
            let span = match dictionary
                .locate(|stored| datum::integer(stored).cmp(&(binding.member as i64)))
            {
                Place::Stored(span) | Place::Absent(span) => span,
                Place::Interval { code, .. } => Span::inside(code, 0.5),
            };
            Region::column(column, span.into())
        });
        Self {
            translations: RefCell::new(FxHashMap::with_capacity_and_hasher(14, Default::default())),
            has_changed: false,
            binding,
            access,
            root,
            range_index,
            comparisons,
            own_rows,
        }
    }

    pub fn divide(&self, clauses: impl IntoIterator<Item = Clause>) -> Division {
        let clauses = clauses.into_iter();
        let mut division = Division::default();
        division.modelled.reserve(clauses.size_hint().0);
        for clause in clauses {
            match self.translate(clause) {
                Ok(modelled) => division.modelled.push(modelled),
                Err(reason) => division.left.push((clause, reason)),
            }
        }
        division.give_up(|_| None);
        division
    }

    fn translate(&self, clause: Clause) -> Result<Modelled, Reason> {
        if let Some(known) = self.translations.borrow().get(&clause) {
            return known.clone();
        }
        let translator = Translator {
            root: self.root,
            range_index: self.range_index,
            binding: &self.binding,
            access: &self.access,
            comparisons: &self.comparisons,
            has_changed: self.has_changed,
        };
        let translated = match clause.is_gate_or_join() {
            true => Err(Reason::Unsupported),
            false => translator.translate(clause.expr),
        };
        let modelled = translated.map(|translation| Modelled {
            clause,
            translation: Rc::new(translation),
            bound: clause.bound(),
        });
        self.translations
            .borrow_mut()
            .insert(clause, modelled.clone());
        modelled
    }

    /// The share of the model's rows that are this table's.
    pub fn share(&self) -> f64 {
        self.own_rows
            .as_ref()
            .map_or(1.0, |rows| self.marginal(rows).unwrap_or(0.0))
    }

    /// The selectivity of a region on one column, among all the model's rows.
    pub fn marginal(&self, region: &Region) -> Option<f64> {
        let (column, values) = region.as_column()?;
        Some(self.binding.stored.model().columns()[column].selectivity(values))
    }

    /// The share of the table's trained rows that lie in `region`.
    pub fn selectivity(&self, region: Region) -> f64 {
        self.explain(region, |_| {})
    }

    pub fn explain(&self, mut region: Region, trace: impl FnMut(Step)) -> f64 {
        let share = self.share();
        if share == 0.0 || self.own_rows.as_ref().is_some_and(|rows| !region.and(rows)) {
            return 0.0;
        }
        let model = self.binding.stored.model();
        let estimate =
            || ESTIMATOR.with_borrow_mut(|estimator| estimator.explain(model, &region, trace));
        (inspection::timed(estimate) / share).min(1.0)
    }
}
