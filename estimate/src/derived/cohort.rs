//! How rows are shared among some groups, of which only the mean size is known.

/// Sizes are scaled down so that no sum has more terms.
const MAX_TERMS: f64 = 64.0;

/// What a query compares with a constant.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    /// `count(*)`. A group gives one row, or none.
    Size,
    /// `row_number()`. A group gives its rows of some ranks.
    Rank,
}

/// Whole numbers, both included.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Counts {
    pub least: f64,
    pub most: f64,
}

impl Counts {
    pub const ALL: Self = Self {
        least: 1.0,
        most: f64::INFINITY,
    };

    pub fn and(self, other: Self) -> Self {
        Self {
            least: self.least.max(other.least),
            most: self.most.min(other.most),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Cohort {
    pub groups: f64,
    pub rows: f64,
    /// A group's rows beyond its first have a negative binomial distribution of this shape. At 1
    /// that is geometric, which assumes the least. The higher it is, the more alike the groups are.
    pub likeness: f64,
}

/// Of one group.
struct Tail {
    /// That it has more rows than some limit.
    chance: f64,
    /// Its rows up to that limit.
    rows_within: f64,
}

impl Cohort {
    /// The rows of the result.
    pub fn kept(self, measure: Measure, counts: Counts) -> f64 {
        if self.groups <= 0.0 || counts.least > counts.most {
            return 0.0;
        }
        let (below, within) = (self.tail(counts.least - 1.0), self.tail(counts.most));
        let of_group = match measure {
            Measure::Size => below.chance - within.chance,
            Measure::Rank => within.rows_within - below.rows_within,
        };
        self.groups * of_group.max(0.0)
    }

    fn tail(self, limit: f64) -> Tail {
        let mean = (self.rows / self.groups).max(1.0);
        // The size of a single group is known.
        if limit < 1.0 || limit.is_infinite() || self.groups <= 1.0 {
            return Tail {
                chance: f64::from(mean.round() > limit),
                rows_within: mean.min(limit.max(0.0)),
            };
        }
        let unit = (limit / MAX_TERMS).max(1.0);
        let (extra, shape) = ((mean - 1.0) / unit, self.likeness);
        let odds = extra / (shape + extra);
        let mut exactly = libm::pow(1.0 - odds, shape);
        let mut tail = Tail {
            chance: 1.0,
            rows_within: 0.0,
        };
        for beyond_first in 0..(limit / unit).round() as u32 {
            tail.rows_within += unit * tail.chance;
            tail.chance = (tail.chance - exactly).max(0.0);
            exactly *= odds * (f64::from(beyond_first) + shape) / f64::from(beyond_first + 1);
        }
        tail.rows_within = tail.rows_within.min(mean);
        tail
    }
}
