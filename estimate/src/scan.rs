//! All the rows of a table, as the sum of its segments.

use std::rc::Rc;
use std::time::Duration;

use smallvec::SmallVec;

use crate::drift::Drift;
use crate::novelty::share_of_new_groups;
use crate::reason::Reason;
use crate::regions::Regions;
use crate::segment::{BinWeights, Segment};
use crate::table::{ColumnNumber, Table};
use crate::tuning::{GROWS_WITH_TABLE, MIN_SAMPLED_ROWS};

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
    /// The largest first. The first `in_use` hold rows of this table, and the rest only of its siblings.
    segments: SmallVec<[Segment; 1]>,
    in_use: usize,
    trained_rows: f64,
    stale_fraction: f64,
}

impl Scan {
    /// There must be a segment.
    pub fn new(
        range_index: usize,
        table: Rc<dyn Table>,
        segments: impl IntoIterator<Item = Segment>,
        drift: Rc<Drift>,
        options: ScanOptions,
    ) -> Result<Self, Reason> {
        let mut segments = SmallVec::<[Segment; 1]>::from_iter(segments);
        segments.sort_by(|a, b| b.rows().total_cmp(&a.rows()));
        let main = &segments[0];
        // A model of no rows says nothing about any that came later.
        if drift.unlearned > 0.0 && main.rows_read() == 0.0 {
            return Err(Reason::Stale);
        }
        let least_read = MIN_SAMPLED_ROWS.min(main.model().rows() as f64).max(1.0);
        if main.is_sampled() && main.rows_read() < least_read {
            return Err(Reason::TooFewRows);
        }
        let trained_rows: f64 = segments.iter().map(Segment::rows).sum();
        let rescaled_rows = |segment: &Segment| segment.rows() * segment.rescaling;
        let all_rows: f64 = segments.iter().map(rescaled_rows).sum();
        for (position, segment) in segments.iter_mut().enumerate() {
            segment.position = position;
            (segment.time_in_model).set(options.is_timed.then_some(Duration::ZERO));
            if all_rows > 0.0 {
                segment.weight = rescaled_rows(segment) / all_rows;
            }
        }
        Ok(Self {
            range_index,
            table,
            drift,
            in_use: segments
                .partition_point(|segment| segment.rows() > 0.0)
                .max(1),
            segments,
            trained_rows,
            stale_fraction: options.stale_fraction,
        })
    }

    /// The same rows, as another query level names them.
    pub(crate) fn renamed(&self, range_index: usize, table: Rc<dyn Table>) -> Self {
        Self {
            range_index,
            table,
            drift: self.drift.clone(),
            segments: self.segments.clone(),
            ..*self
        }
    }

    /// Those that hold its rows, the largest first.
    pub fn segments(&self) -> &[Segment] {
        &self.segments[..self.in_use]
    }

    /// With those that hold only other partitions' rows.
    pub(crate) fn segments_of_model(&self) -> &[Segment] {
        &self.segments
    }

    pub fn main(&self) -> &Segment {
        &self.segments[0]
    }

    /// The segment that has most rows in `regions`.
    pub(crate) fn busiest(&self, regions: &Regions) -> &Segment {
        if self.in_use == 1 {
            return self.main();
        }
        let (mut busiest, mut most) = (self.main(), 0.0);
        for segment in self.segments() {
            let rows = segment.rows() * segment.selectivity(&segment.part_of(regions));
            if rows > most {
                (busiest, most) = (segment, rows);
            }
        }
        busiest
    }

    /// The table's rows now.
    pub fn rows(&self) -> f64 {
        self.drift.rows
    }

    /// The table's rows that its segments hold.
    pub fn trained_rows(&self) -> f64 {
        self.trained_rows
    }

    /// The table's rows now for each one that its segments hold.
    pub fn growth(&self) -> f64 {
        self.rows() / self.trained_rows.max(1.0)
    }

    /// Whether the model holds no other table's rows.
    pub(crate) fn is_whole_model(&self) -> bool {
        self.segments.iter().all(|segment| segment.share >= 1.0)
    }

    /// The share of its rows that segments hold which read only some of theirs.
    pub(crate) fn sampled_share(&self) -> f64 {
        self.mean(|segment| f64::from(segment.is_sampled()))
    }

    /// Whether the table may hold values that the model has not seen.
    pub fn may_hold_unseen_values(&self) -> bool {
        self.drift.unlearned > 0.0 || self.sampled_share() > 0.0
    }

    pub fn has_drifted(&self, column: usize) -> bool {
        self.drift.of_column(column) > self.stale_fraction
    }

    /// Whether a column's order, its distinct values and its part in a join may be asked for.
    pub fn is_usable(&self, column: usize) -> bool {
        !self.has_drifted(column) && self.main().holds(&[column]) && self.table.may_read(column)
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
        let times = self.segments.iter();
        times
            .filter_map(|segment| segment.time_in_model.get())
            .sum()
    }

    /// Of a share that each segment has of its own rows.
    pub(crate) fn mean(&self, mut share: impl FnMut(&Segment) -> f64) -> f64 {
        let weighted = |segment: &Segment| segment.weight * share(segment);
        self.segments().iter().map(weighted).sum::<f64>().min(1.0)
    }

    /// The share of the rows that its segments hold which lie in `regions`.
    pub fn selectivity(&self, regions: &Regions) -> f64 {
        self.mean(|segment| segment.selectivity(&segment.part_of(regions)))
    }

    /// The same with each row weighted.
    pub(crate) fn weighted_selectivity(&self, regions: &Regions, weights: &[&BinWeights]) -> f64 {
        let Some(first) = weights.first() else {
            return self.selectivity(regions);
        };
        let of_segment = |segment: &Segment| {
            segment.weight * segment.spread(regions, weights, first.column).total()
        };
        self.segments().iter().map(of_segment).sum()
    }

    pub(crate) fn null_fraction(&self, column: usize) -> f64 {
        self.mean(|segment| {
            let known = if segment.holds(&[column]) {
                segment
            } else {
                self.main()
            };
            let dictionary = known.dictionary(column);
            dictionary.null_rows() as f64 / dictionary.rows().max(1) as f64
        })
    }

    /// The combinations of `columns` in `regions`. `survival` is each row's chance to pass a join.
    pub(crate) fn distinct(
        &self,
        regions: &Regions,
        survival: Option<&BinWeights>,
        columns: &[usize],
    ) -> f64 {
        self.distinct_now(self.distinct_in_segments(regions, survival, columns))
    }

    /// Each segment adds those of its groups that the larger ones lack.
    fn distinct_in_segments(
        &self,
        regions: &Regions,
        survival: Option<&BinWeights>,
        columns: &[usize],
    ) -> f64 {
        let (mut groups, mut counted) = (0.0, SmallVec::<[&Segment; 4]>::new());
        for segment in self
            .segments()
            .iter()
            .filter(|segment| segment.holds(columns))
        {
            let own = segment.distinct(regions, survival, columns);
            if own == 0.0 {
                continue;
            }
            if groups > 0.0 {
                let (table, importance) = (&*self.table, own / (own + groups));
                groups += own
                    * share_of_new_groups(table, (segment, &counted), regions, columns, importance);
            }
            groups = own.max(groups);
            counted.push(segment);
        }
        groups
    }

    /// The combinations of `columns` in all the table's rows.
    pub(crate) fn distinct_in_all(&self, columns: &[usize]) -> f64 {
        let count = || self.distinct_in_segments(&Regions::everything(), None, columns);
        self.distinct_now(if self.is_whole_model() {
            self.table.distinct_counts().get(columns.to_vec(), count)
        } else {
            count()
        })
    }

    /// Of one of the table's columns. A partition may hold few of its model's values, so it has
    /// none.
    pub fn counts(&self, number: ColumnNumber) -> Option<ColumnCounts> {
        let column = self.usable_column(number)?;
        if !self.is_whole_model() || self.trained_rows == 0.0 {
            return None;
        }
        let null_fraction = self.null_fraction(column);
        let distinct = match self.segments() {
            [only] => self.distinct_now(only.dictionary(column).distinct()),
            _ => self.distinct_in_all(&[column]) - f64::from(null_fraction > 0.0),
        };
        Some(ColumnCounts {
            distinct: distinct.max(0.0),
            null_fraction,
        })
    }

    /// Like an identifier, a column of many values gains more as the table grows. Others keep
    /// theirs.
    fn distinct_now(&self, at_training: f64) -> f64 {
        if at_training > GROWS_WITH_TABLE * self.trained_rows {
            at_training * self.growth()
        } else {
            at_training
        }
    }
}
