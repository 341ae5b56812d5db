//! A table that a model serves, and its clauses in that model's terms.

use std::cell::RefCell;
use std::rc::Rc;

use code_estimate::{
    Agreement, Bound, Clauses, Comparator, Condition, Drift, Filter, FilterClause, KeyColumn,
    Members, Memo, Reason, Scan, ScanOptions, Table,
};
use smallvec::SmallVec;

use crate::cache::{Binding, Segment};
use crate::catalog::Definition;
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
    /// The table's newest rows, or those of each partition that has some.
    new_rows: Vec<Rc<Segment>>,
    /// For several partitions' newest rows together, which no other plan shares.
    distinct_counts: Memo<Vec<usize>, f64>,
}

impl PermittedModel {
    /// The scan knows each by its position here.
    fn segments(&self) -> impl Iterator<Item = &Rc<Segment>> {
        self.binding.loaded.segments.iter().chain(&self.new_rows)
    }

    fn columns(&self, segment: usize) -> Columns<'_> {
        Columns {
            range_index: self.range_index,
            binding: &self.binding,
            access: &self.access,
            segment: self.segments().nth(segment).expect("the scan has no other"),
        }
    }
}

impl Table for PermittedModel {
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
        self.columns(0).permitted(column).is_ok()
    }

    fn comparator(&self, column: usize) -> Option<Comparator<'_>> {
        let column_type = self.columns(0).permitted(column).ok()?;
        let mut comparator =
            (!column_type.may_fail_to_compare).then(|| column_type.comparator())?;
        Some(Box::new(move |a, b| comparator.compare(a, b)))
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
        match self.segments().last() {
            Some(last) if self.new_rows.len() <= 1 => &last.distinct_counts,
            _ => &self.distinct_counts,
        }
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

/// After a refresh of the weights, the segments from before it stand for more rows than they hold, or
/// for fewer. The later ones do not.
fn rescale(segments: &mut [code_estimate::Segment], definition: &Definition, members: &[usize]) {
    if members
        .iter()
        .all(|&member| definition.baselines[member].absorbed == 0.0)
    {
        return;
    }
    let earlier = &mut segments[..definition.segments_under_snapshot()];
    let held: f64 = earlier.iter().map(code_estimate::Segment::rows).sum();
    let present: f64 = members
        .iter()
        .map(|&member| definition.rows_under_snapshot(member))
        .sum();
    for segment in earlier {
        segment.rescaling = present.max(1.0) / held.max(1.0);
    }
}

impl ModelledTable {
    /// `members` are the positions of the tables whose rows are read, among those of the model.
    pub fn new(
        range_index: usize,
        binding: Rc<Binding>,
        access: Access,
        members: &[usize],
        drift: Rc<Drift>,
        new_rows: Vec<Rc<Segment>>,
        is_timed: bool,
    ) -> Result<Self, Reason> {
        let options = ScanOptions {
            stale_fraction: settings::STALE_FRACTION.get(),
            is_timed,
        };
        let model = Rc::new(PermittedModel {
            range_index,
            binding,
            access,
            new_rows,
            distinct_counts: Memo::default(),
        });
        let loaded = &model.binding.loaded;
        let segment = |(number, segment): (usize, &Rc<Segment>)| {
            let is_stored = number < loaded.segments.len();
            let members = if is_stored && members.len() < loaded.record.members.len() {
                Members::Some(segment.rows_of(loaded.partition_column(), members))
            } else {
                Members::All
            };
            code_estimate::Segment::new(number, segment.clone(), members)
        };
        let mut segments = SmallVec::<[_; 1]>::from_iter(model.segments().enumerate().map(segment));
        if segments.len() > 1 {
            rescale(&mut segments, &loaded.record.definition, members);
        }
        Ok(Self {
            scan: Rc::new(Scan::new(
                range_index,
                model.clone(),
                segments,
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

    /// With their values in the table's largest segment.
    pub fn columns(&self) -> Columns<'_> {
        self.model.columns(self.scan.main().number)
    }

    /// The segment that its scan has under `number`.
    pub fn segment(&self, number: usize) -> &Segment {
        self.model.columns(number).segment
    }

    pub fn new_rows(&self) -> &[Rc<Segment>] {
        &self.model.new_rows
    }

    /// Of any one value. It can be too high.
    pub fn most_rows_of_a_value(&self, column: usize) -> f64 {
        let segments = self.model.segments();
        segments
            .map(|segment| segment.most_rows_of_a_value(column))
            .sum()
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
            let dictionary = self.scan.main().dictionary(column);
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
        Translated {
            condition: self.condition(root, comparisons, clause).map(Rc::new),
            bound: clause.bound_side(),
        }
    }

    fn condition(
        &self,
        root: Root,
        comparisons: &Comparisons,
        clause: Clause,
    ) -> Result<Condition, Reason> {
        let may_hold_unseen = self.scan.may_hold_unseen_values();
        let translate = |segment: &code_estimate::Segment| {
            let translator = Translator {
                root,
                columns: self.model.columns(segment.number),
                comparisons,
                may_hold_unseen,
            };
            translator.translate(clause.expr)
        };
        let mut condition = translate(self.scan.main())?;
        for segment in &self.scan.segments()[1..] {
            match translate(segment) {
                Ok(next) => condition.add_segment(next),
                Err(_) => {
                    condition.add_segment_like_main(self.scan.main(), clause.expr.id().short())
                }
            }
        }
        Ok(condition)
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
