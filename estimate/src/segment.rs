//! One of the models whose rows add up to a table's: that of its training, or one of later rows.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::time::{Duration, Instant};

use code_model::{Dictionary, Estimator, Model, Precision, Region, Step, Weights};
use smallvec::SmallVec;

use crate::regions::Regions;

thread_local! {
    /// Working memory, kept so that an estimate allocates nothing. It is never dropped, since
    /// registering a thread's destructor would slow a connection's first plan.
    static ESTIMATOR: ManuallyDrop<RefCell<Estimator>> = ManuallyDrop::default();
}

/// A segment's model. All of a table's have the same columns and key classes, and each has its own
/// dictionaries.
pub trait Learned {
    fn model(&self) -> &Model<'_>;

    /// False if the column's values were not read, so that it holds only NULL here.
    fn holds(&self, column: usize) -> bool;

    /// The share of its rows that were not in a partition which has since been given up.
    fn share_in_use(&self) -> f64;
}

/// Which of a model's rows a table holds.
#[derive(Clone)]
pub enum Members {
    All,
    /// The model was trained on other partitions or children too. The region is on one column.
    Some(Region),
}

#[derive(Clone)]
pub struct Segment {
    /// The caller's number for it.
    pub number: usize,
    /// Its place in its scan, and so in [`Regions`] and [`BinWeights`].
    pub(crate) position: usize,
    pub(crate) learned: Rc<dyn Learned>,
    members: Members,
    /// Of the model's rows, those that are this table's.
    pub(crate) share: f64,
    /// By how much a refresh of the weights has multiplied them.
    pub rescaling: f64,
    /// Of the rows that all the table's segments hold, those that this one does.
    pub(crate) weight: f64,
    /// `None` unless it is measured.
    pub(crate) time_in_model: Cell<Option<Duration>>,
}

impl Segment {
    pub fn new(number: usize, learned: Rc<dyn Learned>, members: Members) -> Self {
        let share = match &members {
            Members::All => 1.0,
            Members::Some(region) => region.as_column().map_or(0.0, |(column, values)| {
                learned.model().columns()[column].selectivity(values)
            }),
        };
        Self {
            number,
            position: 0,
            learned,
            members,
            share,
            rescaling: 1.0,
            weight: 1.0,
            time_in_model: Cell::default(),
        }
    }

    pub fn model(&self) -> &Model<'_> {
        self.learned.model()
    }

    pub fn dictionary(&self, column: usize) -> &Dictionary<'_> {
        &self.model().columns()[column]
    }

    pub(crate) fn holds(&self, columns: &[usize]) -> bool {
        columns.iter().all(|&column| self.learned.holds(column))
    }

    /// The table's rows that it stands for.
    pub fn rows(&self) -> f64 {
        self.model().table_rows() as f64 * self.share
    }

    /// Those of them that were read.
    pub(crate) fn rows_read(&self) -> f64 {
        self.model().rows() as f64 * self.share
    }

    pub fn is_sampled(&self) -> bool {
        self.model().scale() > 1.0
    }

    pub fn part_of<'r>(&self, regions: &'r Regions) -> Cow<'r, Region> {
        regions.at(self.position)
    }

    /// Asks the model about this table's rows in `region`. `None` if there are none.
    fn ask<R>(
        &self,
        region: &Region,
        question: impl FnOnce(&mut Estimator, &Model, &Region) -> R,
    ) -> Option<R> {
        let mut region = Cow::Borrowed(region);
        if self.share == 0.0 || region.is_nothing() {
            return None;
        }
        if let Members::Some(rows) = &self.members
            && !region.to_mut().and(rows)
        {
            return None;
        }
        let timed = (self.time_in_model.get()).map(|before| (before, Instant::now()));
        let answer = ESTIMATOR
            .with(|estimator| question(&mut estimator.borrow_mut(), self.model(), &region));
        (self.time_in_model).set(timed.map(|(before, start)| before + start.elapsed()));
        Some(answer)
    }

    /// The share of its rows that lie in `region`.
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

    /// For each bin of `column`, the weighted share of its rows that lie in it and in `regions`.
    pub(crate) fn spread(
        &self,
        regions: &Regions,
        weights: &[&BinWeights],
        column: usize,
    ) -> Spread {
        let weights: SmallVec<[Weights; 8]> = weights.iter().map(|all| self.own(all)).collect();
        let mut shares = vec![0.0; self.dictionary(column).bins()];
        let precision = self.ask(&self.part_of(regions), |estimator, model, region| {
            estimator.spread(model, region, &weights, column, &mut shares)
        });
        if self.share < 1.0 && precision.is_some() {
            shares.iter_mut().for_each(|share| *share /= self.share);
        }
        Spread {
            shares,
            precision: precision.unwrap_or(Precision::Counted),
        }
    }

    fn own<'w>(&self, weights: &'w BinWeights) -> Weights<'w> {
        Weights {
            column: weights.column,
            of_bin: &weights.of_segments[self.position],
        }
    }

    /// The rows of the model's sample that are this table's, and lie in `regions`.
    pub(crate) fn sampled_rows(&self, regions: &Regions) -> Vec<u16> {
        self.ask(&self.part_of(regions), |estimator, model, region| {
            estimator.sampled_rows(model, region).to_vec()
        })
        .unwrap_or_default()
    }

    /// The combinations of `columns` in `regions`. `survival` is each row's chance to pass a join.
    pub(crate) fn distinct(
        &self,
        regions: &Regions,
        survival: Option<&BinWeights>,
        columns: &[usize],
    ) -> f64 {
        self.ask(&self.part_of(regions), |estimator, model, region| {
            estimator.distinct(model, region, survival.map(|all| self.own(all)), columns)
        })
        .unwrap_or(0.0)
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
    /// For each of the scan's segments.
    pub of_segments: SmallVec<[Vec<f32>; 1]>,
}
