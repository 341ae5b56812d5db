//! All the rows of a table, as its model knows them.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::time::{Duration, Instant};

use code_model::{Dictionary, Estimator, Model, Precision, Region, Step, Weights};

use crate::drift::Drift;
use crate::reason::Reason;
use crate::table::{ColumnNumber, Table};
use crate::tuning::{GROWS_WITH_TABLE, MIN_SAMPLED_ROWS};

thread_local! {
    /// Working memory, kept so that an estimate allocates nothing. It is never dropped, since
    /// registering a thread's destructor would slow a connection's first plan.
    static ESTIMATOR: ManuallyDrop<RefCell<Estimator>> = ManuallyDrop::default();
}

/// Which of a model's rows a table holds.
#[derive(Clone)]
pub enum Members {
    All,
    /// The model was trained on other partitions or children too. The region is on one column.
    Some(Region),
}

#[derive(Clone, Copy)]
pub struct ScanOptions {
    /// The share of mispredicted rows past which a column is left to PostgreSQL.
    pub stale_fraction: f64,
    /// Whether to measure the time spent in the model.
    pub is_timed: bool,
}

/// What PostgreSQL keeps in `pg_statistic` about a column.
#[derive(Debug, Clone, Copy)]
pub struct ColumnCounts {
    pub distinct: f64,
    pub null_fraction: f64,
}

pub struct Scan {
    /// The table's place in the query's range table.
    pub range_index: usize,
    pub table: Rc<dyn Table>,
    pub drift: Rc<Drift>,
    members: Members,
    /// Of the model's rows, those that are this table's.
    share: f64,
    options: ScanOptions,
    time_in_model: Cell<Duration>,
}

impl Scan {
    pub fn new(
        range_index: usize,
        table: Rc<dyn Table>,
        members: Members,
        drift: Rc<Drift>,
        options: ScanOptions,
    ) -> Result<Self, Reason> {
        let model = table.model();
        let share = match &members {
            Members::All => 1.0,
            Members::Some(region) => region.as_column().map_or(0.0, |(column, values)| {
                model.columns()[column].selectivity(values)
            }),
        };
        let (model_rows, rows_read) = (model.rows() as f64, share * model.rows() as f64);
        // A model of no rows says nothing about any that came later.
        if drift.unlearned > 0.0 && rows_read == 0.0 {
            return Err(Reason::Stale);
        }
        if model.scale() > 1.0 && rows_read < MIN_SAMPLED_ROWS.min(model_rows).max(1.0) {
            return Err(Reason::TooFewRows);
        }
        Ok(Self {
            range_index,
            table,
            drift,
            members,
            share,
            options,
            time_in_model: Cell::default(),
        })
    }

    /// The same rows, as another query level names them.
    pub(crate) fn renamed(&self, range_index: usize, table: Rc<dyn Table>) -> Self {
        Self {
            range_index,
            table,
            drift: self.drift.clone(),
            members: self.members.clone(),
            time_in_model: Cell::default(),
            ..*self
        }
    }

    pub fn model(&self) -> &Model<'_> {
        self.table.model()
    }

    pub fn dictionary(&self, column: usize) -> &Dictionary<'_> {
        &self.model().columns()[column]
    }

    /// The table's rows now.
    pub fn rows(&self) -> f64 {
        self.drift.rows
    }

    /// The table's rows at training.
    pub fn trained_rows(&self) -> f64 {
        self.model().table_rows() as f64 * self.share
    }

    /// The table's rows now for each one at training.
    pub fn growth(&self) -> f64 {
        self.rows() / self.trained_rows().max(1.0)
    }

    /// The share of the model's rows that are this table's.
    pub fn share(&self) -> f64 {
        self.share
    }

    /// Whether training read only some of the rows.
    pub fn is_sampled(&self) -> bool {
        self.model().scale() > 1.0
    }

    /// Whether the table may hold values that the model has not seen.
    pub fn may_hold_unseen_values(&self) -> bool {
        self.drift.unlearned > 0.0 || self.is_sampled()
    }

    pub fn has_drifted(&self, column: usize) -> bool {
        self.drift.of_column(column) > self.options.stale_fraction
    }

    /// Whether a column's order, its distinct values and its part in a join may be asked for.
    pub fn is_usable(&self, column: usize) -> bool {
        !self.has_drifted(column) && self.table.may_read(column)
    }

    /// Whether a column may take part in a join along a link.
    pub fn is_joinable(&self, column: usize) -> bool {
        !self.has_drifted(column) && self.table.may_join(column)
    }

    /// The model's column for one of the table's, if that is usable.
    pub fn usable_column(&self, number: ColumnNumber) -> Option<usize> {
        self.table
            .column(number)
            .filter(|&column| self.is_usable(column))
    }

    /// Whether the model knows a column, at least as a key.
    pub(crate) fn has(&self, number: ColumnNumber) -> bool {
        self.table.column(number).is_some()
            || (self.table.keys().iter()).any(|key| key.numbers.contains(&number))
    }

    /// Zero unless [`ScanOptions::is_timed`].
    pub fn time_in_model(&self) -> Duration {
        self.time_in_model.get()
    }

    /// Asks the model about this table's rows in `region`. `None` if there are none.
    fn ask<R>(
        &self,
        region: &Region,
        question: impl FnOnce(&mut Estimator, &Model, &Region) -> R,
    ) -> Option<R> {
        let mut region = Cow::Borrowed(region);
        if self.share == 0.0 {
            return None;
        }
        if let Members::Some(rows) = &self.members
            && !region.to_mut().and(rows)
        {
            return None;
        }
        let start = self.options.is_timed.then(Instant::now);
        let answer = ESTIMATOR
            .with(|estimator| question(&mut estimator.borrow_mut(), self.model(), &region));
        if let Some(start) = start {
            self.time_in_model.update(|time| time + start.elapsed());
        }
        Some(answer)
    }

    /// The share of the table's rows that lay in `region` at training.
    pub fn selectivity(&self, region: &Region) -> f64 {
        self.explain(region, |_| {})
    }

    /// The same, and each factor that goes into it.
    pub fn explain(&self, region: &Region, visit: impl FnMut(Step)) -> f64 {
        let of_model = self.ask(region, |estimator, model, region| {
            estimator.explain(model, region, visit)
        });
        of_model.map_or(0.0, |selectivity| (selectivity / self.share).min(1.0))
    }

    /// The selectivity of a region on one column, among all the model's rows.
    pub(crate) fn marginal(&self, region: &Region) -> Option<f64> {
        let (column, values) = region.as_column()?;
        Some(self.dictionary(column).selectivity(values))
    }

    /// For each bin of `column`, the weighted share of the table's rows that lie in it and in
    /// `region`.
    pub(crate) fn spread(&self, region: &Region, weights: &[Weights], column: usize) -> Spread {
        let mut shares = vec![0.0; self.dictionary(column).bins()];
        let precision = self.ask(region, |estimator, model, region| {
            estimator.spread(model, region, weights, column, &mut shares)
        });
        if self.share < 1.0 && precision.is_some() {
            shares.iter_mut().for_each(|share| *share /= self.share);
        }
        Spread {
            shares,
            precision: precision.unwrap_or(Precision::Counted),
        }
    }

    /// The rows of the model's sample that are this table's, and lie in `region`.
    pub(crate) fn sampled_rows(&self, region: &Region) -> Vec<u16> {
        self.ask(region, |estimator, model, region| {
            estimator.sampled_rows(model, region).to_vec()
        })
        .unwrap_or_default()
    }

    /// The combinations of `columns` in `region`. `survival` is each row's chance to pass a join.
    pub(crate) fn distinct(
        &self,
        region: &Region,
        survival: Option<Weights>,
        columns: &[usize],
    ) -> f64 {
        let trained = self.ask(region, |estimator, model, region| {
            estimator.distinct(model, region, survival, columns)
        });
        self.distinct_now(trained.unwrap_or(0.0))
    }

    /// The combinations of `columns` in all the table's rows.
    pub(crate) fn distinct_in_all(&self, columns: &[usize]) -> f64 {
        let everything = Region::everything();
        if self.share < 1.0 {
            return self.distinct(&everything, None, columns);
        }
        let trained = self.table.distinct_counts().get(columns.to_vec(), || {
            self.ask(&everything, |estimator, model, region| {
                estimator.distinct(model, region, None, columns)
            })
            .unwrap_or(0.0)
        });
        self.distinct_now(trained)
    }

    /// Of one of the table's columns. A partition may hold few of its model's values, so it has
    /// none.
    pub fn counts(&self, number: ColumnNumber) -> Option<ColumnCounts> {
        let dictionary = self.dictionary(self.usable_column(number)?);
        if self.share < 1.0 || dictionary.rows() == 0 {
            return None;
        }
        Some(ColumnCounts {
            distinct: self.distinct_now(dictionary.distinct()),
            null_fraction: dictionary.null_rows() as f64 / dictionary.rows() as f64,
        })
    }

    /// Like an identifier, a column of many values gains more as the table grows. Others keep
    /// theirs.
    fn distinct_now(&self, at_training: f64) -> f64 {
        if at_training > GROWS_WITH_TABLE * self.trained_rows() {
            at_training * self.growth()
        } else {
            at_training
        }
    }
}

/// How some rows are shared among the bins of one column. The first bin is NULL's.
pub(crate) struct Spread {
    pub shares: Vec<f64>,
    pub precision: Precision,
}

impl Spread {
    pub fn total(&self) -> f64 {
        self.shares.iter().sum()
    }
}

/// A weight for each bin of one column, such as the partners that a row finds in a join.
pub(crate) struct BinWeights {
    pub column: usize,
    pub of_bin: Vec<f32>,
}

impl BinWeights {
    pub fn borrowed(&self) -> Weights<'_> {
        Weights {
            column: self.column,
            of_bin: &self.of_bin,
        }
    }
}
