//! One table's model, applied to sets of its clauses.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use code_model::{Estimator, Model, Region, Step, Support, ValueSet, Weights};
use smallvec::{SmallVec, smallvec};

use crate::cache::Binding;
use crate::clauses::{
    Access, ClauseSplit, Columns, Comparisons, ModelledClause, Operand, Reason, Translation,
    Translator,
};
use crate::pg::local::backend_local;
use crate::pg::planner::{Clause, Root};

backend_local! {
    /// Working memory, kept so that an estimate allocates nothing.
    static ESTIMATOR: Estimator
}

/// Values that a prepared statement's parameters might have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    Commonest,
    Rarest,
    /// The rows start late in the order that the statement wants.
    Latest,
}

/// What the scans of one query level share.
pub struct QueryLevel {
    root: Root,
    /// What to assume of a prepared statement's parameters.
    pub scenario: Option<Scenario>,
    comparisons: Comparisons,
    /// The time spent in the models, if someone wants to know.
    model_time: Option<Cell<Duration>>,
}

impl QueryLevel {
    pub fn new(root: Root, is_timed: bool, scenario: Option<Scenario>) -> Rc<Self> {
        Rc::new(Self {
            root,
            scenario,
            comparisons: Comparisons::default(),
            model_time: is_timed.then(Cell::default),
        })
    }

    pub fn model_time(&self) -> Duration {
        self.model_time.as_ref().map_or(Duration::ZERO, Cell::get)
    }

    #[inline]
    fn timed<R>(&self, work: impl FnOnce() -> R) -> R {
        let Some(total) = &self.model_time else {
            return work();
        };
        let start = Instant::now();
        let result = work();
        total.set(total.get() + start.elapsed());
        result
    }
}

type Translated = (Clause, Result<ModelledClause, Reason>);

pub struct ScanEstimator {
    pub binding: Rc<Binding>,
    pub access: Access,
    /// The table may hold values that the model has not seen.
    pub notes_unseen: bool,
    level: Rc<QueryLevel>,
    range_index: usize,
    translations: RefCell<SmallVec<[Translated; 4]>>,
    /// The scanned rows among the model's, if the model holds other tables' too, and their share.
    own_rows: Option<Region>,
    share: f64,
}

impl ScanEstimator {
    /// `members` are those of the model that the scan reads.
    pub fn new(
        level: Rc<QueryLevel>,
        range_index: usize,
        binding: Rc<Binding>,
        members: &[usize],
        access: Access,
    ) -> Self {
        let loaded = &binding.loaded;
        let own_rows = (members.len() < loaded.record.members.len())
            .then(|| loaded.rows_of(members.iter().copied()));
        let share = own_rows.as_ref().map_or(1.0, |rows| {
            rows.as_column().map_or(0.0, |(column, values)| {
                loaded.model().columns()[column].selectivity(values)
            })
        });
        Self {
            translations: RefCell::default(),
            notes_unseen: false,
            binding,
            access,
            level,
            range_index,
            own_rows,
            share,
        }
    }

    pub fn model(&self) -> &Model<'_> {
        self.binding.loaded.model()
    }

    pub fn columns(&self) -> Columns<'_> {
        Columns {
            range_index: self.range_index,
            binding: &self.binding,
            access: &self.access,
        }
    }

    pub fn split(&self, clauses: impl IntoIterator<Item = Clause>) -> ClauseSplit {
        let clauses = clauses.into_iter();
        let mut split = ClauseSplit::default();
        split.modelled.reserve(clauses.size_hint().0);
        for clause in clauses {
            match self.translate(clause) {
                Ok(modelled) => split.modelled.push(modelled),
                Err(reason) => split.left.push((clause, reason)),
            }
        }
        split.give_up(|_| None);
        split
    }

    fn translate(&self, clause: Clause) -> Result<ModelledClause, Reason> {
        const MAX_REMEMBERED: usize = 128;
        if let Some((_, known)) = self
            .translations
            .borrow()
            .iter()
            .find(|(known, _)| *known == clause)
        {
            return known.clone();
        }
        let translator = Translator {
            root: self.level.root,
            columns: self.columns(),
            comparisons: &self.level.comparisons,
            notes_unseen: self.notes_unseen,
        };
        let translated = match clause.is_gate_or_join() {
            true => Err(Reason::Unsupported),
            false => translator.translate(clause.expr),
        };
        let modelled = translated.map(|translation| ModelledClause {
            clause,
            translation: Rc::new(translation),
            bound: clause.bound(),
        });
        if self.translations.borrow().len() < MAX_REMEMBERED {
            self.translations
                .borrow_mut()
                .push((clause, modelled.clone()));
        }
        modelled
    }

    /// Takes a clause to select `values` of `column`, whatever it says.
    pub fn assume(&self, clause: Clause, column: usize, values: ValueSet) {
        let translation = Translation {
            region: Region::column(column, values),
            columns: smallvec![column],
            has_unseen: false,
            is_plain: false,
            is_approximate: false,
        };
        let assumed = ModelledClause {
            clause,
            translation: Rc::new(translation),
            bound: None,
        };
        self.translations
            .borrow_mut()
            .insert(0, (clause, Ok(assumed)));
    }

    /// The share of the model's rows that the scan reads.
    pub fn share(&self) -> f64 {
        self.share
    }

    /// The selectivity of a region on one column, among all the model's rows.
    pub fn marginal(&self, region: &Region) -> Option<f64> {
        let (column, values) = region.as_column()?;
        Some(self.model().columns()[column].selectivity(values))
    }

    /// Asks the model about the scanned rows in `region`. `None` if there are none.
    fn ask<R>(
        &self,
        region: &Region,
        question: impl FnOnce(&mut Estimator, &Model, &Region) -> R,
    ) -> Option<R> {
        let mut region = Cow::Borrowed(region);
        if self.share == 0.0
            || self
                .own_rows
                .as_ref()
                .is_some_and(|rows| !region.to_mut().and(rows))
        {
            return None;
        }
        Some(self.level.timed(|| {
            ESTIMATOR.with_borrow_mut(|estimator| question(estimator, self.model(), &region))
        }))
    }

    /// The share of the scanned rows that lay in `region` at training.
    pub fn selectivity(&self, region: &Region) -> f64 {
        self.explain(region, |_| {})
    }

    pub fn explain(&self, region: &Region, trace: impl FnMut(Step)) -> f64 {
        self.ask(region, |estimator, model, region| {
            (estimator.explain(model, region, trace) / self.share).min(1.0)
        })
        .unwrap_or(0.0)
    }

    /// For each bin of `column`, the weighted share of the scanned rows that lie in it and in `region`.
    pub fn spread(
        &self,
        region: &Region,
        weights: &[Weights],
        column: usize,
    ) -> (Vec<f64>, Support) {
        let mut shares = vec![0.0; self.model().columns()[column].bins()];
        let support = self.ask(region, |estimator, model, region| {
            estimator.spread(model, region, weights, column, &mut shares)
        });
        if self.share < 1.0 && support.is_some() {
            shares.iter_mut().for_each(|share| *share /= self.share);
        }
        (shares, support.unwrap_or(Support::Counted))
    }

    /// See [`Estimator::distinct`].
    pub fn distinct(&self, region: &Region, survival: Option<Weights>, columns: &[usize]) -> f64 {
        self.ask(region, |estimator, model, region| {
            estimator.distinct(model, region, survival, columns)
        })
        .unwrap_or(0.0)
    }

    /// A hash of the operand's value on each of some sampled rows.
    pub fn outputs(&self, operand: &Operand, rows: &[u16]) -> Option<Vec<u64>> {
        self.level
            .comparisons
            .outputs(operand, self.model().sample(), rows)
            .ok()
    }

    /// The rows of the model's sample that the scan reads, and that lie in `region`.
    pub fn sampled_rows(&self, region: &Region) -> Vec<u16> {
        self.ask(region, |estimator, model, region| {
            estimator.sampled_rows(model, region).to_vec()
        })
        .unwrap_or_default()
    }
}
