//! One table's model, applied to sets of its clauses.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use code_model::{Estimator, Lookup, Region, Step, ValueRange};
use rustc_hash::FxHashMap;

use crate::cache::Binding;
use crate::clauses::{Access, ClauseSplit, Comparisons, ModelledClause, Reason, Translator};
use crate::pg::datum;
use crate::pg::planner::{Clause, Root};

thread_local! {
    /// Working memory, kept so that an estimate allocates nothing.
static ESTIMATOR: RefCell<Estimator> = RefCell::new(Estimator::new());
}

/// What the scans of one query level share.
pub struct QueryLevel {
    root: Root,
    comparisons: Comparisons,
    /// The time spent in the models, if someone wants to know.
    model_time: Option<Cell<Duration>>,
}

impl QueryLevel {
    pub fn new(root: Root, is_timed: bool) -> Rc<Self> {
        Rc::new(Self {
            root,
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

pub struct ScanEstimator {
    pub binding: Rc<Binding>,
    pub access: Access,
    pub has_changed: bool,
    level: Rc<QueryLevel>,
    range_index: usize,
    translations: RefCell<FxHashMap<Clause, Result<ModelledClause, Reason>>>,
    /// The table's rows among the model's, if the model holds other tables' too.
    own_rows: Option<Region>,
}

impl ScanEstimator {
    pub fn new(
        level: Rc<QueryLevel>,
        range_index: usize,
        binding: Rc<Binding>,
        access: Access,
    ) -> Self {
        let own_rows = binding.loaded.partition_column().map(|column| {
            let dictionary = &binding.loaded.model().columns()[column];
            let range = match dictionary
                .locate(|stored| datum::integer(stored).cmp(&(binding.member as i64)))
            {
                Lookup::Stored(range) | Lookup::Absent(range) => range,
                Lookup::Interval { code, .. } => ValueRange::inside(code, 0.5),
            };
            Region::column(column, range.into())
        });
        Self {
            translations: RefCell::new(FxHashMap::with_capacity_and_hasher(14, Default::default())),
            has_changed: false,
            binding,
            access,
            level,
            range_index,
            own_rows,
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
        if let Some(known) = self.translations.borrow().get(&clause) {
            return known.clone();
        }
        let translator = Translator {
            root: self.level.root,
            range_index: self.range_index,
            binding: &self.binding,
            access: &self.access,
            comparisons: &self.level.comparisons,
            has_changed: self.has_changed,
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
        Some(self.binding.loaded.model().columns()[column].selectivity(values))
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
        let model = self.binding.loaded.model();
        let estimate =
            || ESTIMATOR.with_borrow_mut(|estimator| estimator.explain(model, &region, trace));
        (self.level.timed(estimate) / share).min(1.0)
    }
}
