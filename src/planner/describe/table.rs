//! A table that a model serves, and its clauses in that model's terms.

use std::cell::RefCell;
use std::rc::Rc;

use code_estimate::{
    Agreement, Bound, Clauses, Condition, Drift, Filter, FilterClause, KeyColumn, Members, Memo,
    Reason, Scan, ScanOptions, Table,
};
use code_model::Model;
use smallvec::SmallVec;

use crate::cache::Binding;
use crate::clauses::{Access, Columns, Comparisons, Translator};
use crate::pg::Attno;
use crate::pg::expr::{Expr, NodeId};
use crate::pg::planner::{BoundSide, Clause, Root};
use crate::{drift, settings};

/// A model, and what the query's user may learn from it.
struct PermittedModel {
    range_index: usize,
    binding: Rc<Binding>,
    access: Access,
}

impl PermittedModel {
    fn columns(&self) -> Columns<'_> {
        Columns {
            range_index: self.range_index,
            binding: &self.binding,
            access: &self.access,
        }
    }
}

impl Table for PermittedModel {
    fn model(&self) -> &Model<'_> {
        self.binding.loaded.model()
    }

    fn column(&self, number: Attno) -> Option<usize> {
        self.binding.column(number).map(|(column, _)| column)
    }

    fn own_number(&self, trained_number: Attno) -> Option<Attno> {
        self.binding.own_number(trained_number)
    }

    fn may_read(&self, column: usize) -> bool {
        !self.access.leakproof_only && self.may_join(column)
    }

    fn may_join(&self, column: usize) -> bool {
        self.columns().permitted(column).is_ok()
    }

    fn keys(&self) -> Vec<KeyColumn> {
        let mut keys = Vec::new();
        for (column, derived) in self.binding.loaded.derived() {
            let Some(class) = derived.key_class() else {
                continue;
            };
            let numbers: SmallVec<_> = self.binding.numbers(column).collect();
            if numbers.len() == derived.inputs.len() {
                keys.push(KeyColumn {
                    column,
                    numbers,
                    generation: class.generation,
                    is_referenced: class.is_referenced,
                });
            }
        }
        keys
    }

    fn agreements(&self) -> &[Agreement] {
        &self.binding.loaded.record.agreements
    }

    fn may_count_target(&self, column: usize) -> bool {
        let target = self.binding.loaded.columns[column]
            .derived()
            .and_then(|derived| derived.target.as_ref());
        target.is_some_and(|(table, columns)| self.access.extends_to(*table, columns))
    }

    fn distinct_counts(&self) -> &Memo<Vec<usize>, f64> {
        &self.binding.loaded.distinct_counts
    }

    fn note_wanted(&self, column: usize) {
        drift::note_wanted(&self.binding.loaded, column);
    }
}

#[derive(Clone)]
struct Translated {
    condition: Result<Rc<Condition>, Reason>,
    bound: Option<BoundSide>,
}

pub struct ModelledTable {
    pub scan: Rc<Scan>,
    /// By their clauses. They serve the indexes.
    pub filters: Memo<SmallVec<[NodeId; 4]>, Rc<Filter>>,
    model: Rc<PermittedModel>,
    /// The planner costs each index many times, with the same clauses.
    translated: Memo<NodeId, Translated>,
    /// The clauses that a rehearsal gives values to.
    assumed: RefCell<Vec<(NodeId, Rc<Condition>)>>,
}

impl ModelledTable {
    /// `members` are the positions of the tables whose rows are read, among those of the model.
    pub fn new(
        range_index: usize,
        binding: Rc<Binding>,
        access: Access,
        members: &[usize],
        drift: Rc<Drift>,
        is_timed: bool,
    ) -> Result<Self, Reason> {
        let members = if members.len() < binding.loaded.record.members.len() {
            Members::Some(binding.loaded.rows_of(members.iter().copied()))
        } else {
            Members::All
        };
        let options = ScanOptions {
            stale_fraction: settings::STALE_FRACTION.get(),
            is_timed,
        };
        let model = Rc::new(PermittedModel {
            range_index,
            binding,
            access,
        });
        Ok(Self {
            scan: Rc::new(Scan::new(
                range_index,
                model.clone(),
                members,
                drift,
                options,
            )?),
            model,
            filters: Memo::default(),
            translated: Memo::default(),
            assumed: RefCell::default(),
        })
    }

    pub fn binding(&self) -> &Rc<Binding> {
        &self.model.binding
    }

    pub fn access(&self) -> &Access {
        &self.model.access
    }

    pub fn columns(&self) -> Columns<'_> {
        self.model.columns()
    }

    /// The table's own clauses, or those of its indexes.
    pub fn clauses(&self, root: Root, comparisons: &Comparisons, clauses: &[Clause]) -> Clauses {
        describe(clauses, |clause| {
            if let Some((_, assumed)) = self
                .assumed
                .borrow()
                .iter()
                .find(|(id, _)| *id == clause.id())
            {
                return Translated {
                    condition: Ok(assumed.clone()),
                    bound: None,
                };
            }
            self.translated
                .get(clause.id(), || self.translate(root, comparisons, clause))
        })
    }

    /// A join's clauses are not remembered, since GEQO frees them and uses their addresses again.
    pub fn join_clauses(
        &self,
        root: Root,
        comparisons: &Comparisons,
        clauses: &[Clause],
    ) -> Clauses {
        describe(clauses, |clause| self.translate(root, comparisons, clause))
    }

    /// Takes a clause to be `condition`, whatever it says.
    pub fn assume(&self, clause: Clause, condition: Condition) {
        self.assumed
            .borrow_mut()
            .push((clause.id(), Rc::new(condition)));
    }

    /// If it has such clauses: the chance that a row which the model finds for the real values has
    /// them. A value that the dictionary does not store stands for all those of its interval.
    pub fn chance_of_assumed_row(&self) -> Option<f64> {
        let chance = |&column: &usize| {
            let dictionary = self.scan.dictionary(column);
            (dictionary.values().len() as f64 / dictionary.distinct().max(1.0)).min(1.0)
        };
        let assumed = self.assumed.borrow();
        let columns = assumed.iter().flat_map(|(_, condition)| &condition.columns);
        columns.map(chance).reduce(f64::min)
    }

    fn translate(&self, root: Root, comparisons: &Comparisons, clause: Clause) -> Translated {
        if clause.is_gate_or_join() {
            return Translated {
                condition: Err(Reason::NotOnThisTable),
                bound: None,
            };
        }
        let translator = Translator {
            root,
            columns: self.columns(),
            comparisons,
            may_hold_unseen: self.scan.may_hold_unseen_values(),
        };
        Translated {
            condition: translator.translate(clause.expr).map(Rc::new),
            bound: clause.bound_side(),
        }
    }
}

/// Numbers the operands of bounds, so that those of one range can be told.
fn describe<'h>(clauses: &[Clause<'h>], translate: impl Fn(Clause<'h>) -> Translated) -> Clauses {
    let mut operands = SmallVec::<[Expr; 4]>::new();
    let mut number_of = |operand: Expr<'h>| {
        operands
            .iter()
            .position(|known| known.equals(operand))
            .unwrap_or_else(|| {
                operands.push(operand);
                operands.len() - 1
            })
    };
    let describe_one = |&clause: &Clause<'h>| {
        let Translated { condition, bound } = translate(clause);
        let bound = bound.and_then(|side| {
            Some(Bound {
                operand: number_of(clause.bounded_operand(side)?),
                is_lower: side.is_lower,
            })
        });
        FilterClause { condition, bound }
    };
    clauses.iter().map(describe_one).collect()
}
