//! `@>`, `<@` and `&&` of a range, as conditions on its first and last values.
//!
//! A block sees those two in bins. Where ranges are shorter than a bin, as bookings are among years,
//! it takes a quarter of a bin's rows to start before a moment and end after it. But the true number
//! follows from the two columns' own distributions, which are much finer: those that have started,
//! less those that have ended. So the block says which rows match, and is thinned to that number.

use code_estimate::{Precision, Reason};
use code_model::{Dictionary, Estimator, Lookup, Region, ValueRange};
use smallvec::smallvec;
use xxhash_rust::xxh3::xxh3_64;

use super::containment::{Outcome, fold};
use super::parts::Parts;
use super::placing;
use crate::columns::{Part, Span};

/// A constant range that covers fewer bins than this is too short for a block to judge what fits in.
const FEW_BINS: f64 = 8.0;
/// The lengths that stand for all that fit in a constant range.
const PROBES: usize = 32;
/// A block's estimate is left alone if at least this share of it is borne out.
const NEAR_ENOUGH: f64 = 0.97;

/// Of a row's range to a constant one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Relation {
    Contains,
    LiesWithin,
    Overlaps,
}

/// One of a range's parts.
struct Axis<'a> {
    column: usize,
    dictionary: &'a Dictionary<'a>,
}

fn number(stored: &[u8]) -> f64 {
    (stored.first_chunk()).map_or(0.0, |bytes| f64::from_le_bytes(*bytes))
}

impl<'a> Axis<'a> {
    fn of(parts: &Parts<'a>, part: &Part) -> Result<Self, Reason> {
        let column = parts.column(part)?;
        let dictionary = parts.columns.dictionary(column);
        Ok(Self { column, dictionary })
    }

    fn at(&self, place: f64) -> ValueRange {
        let found = (self.dictionary).locate(|stored| number(stored).total_cmp(&(place + 0.0)));
        found.range(match found {
            Lookup::Interval { below, above, .. } => {
                placing::position_of_number(below.map(number), place, above.map(number))
            }
            _ => 0.5,
        })
    }

    fn rows(&self, values: ValueRange) -> Region {
        // That no trained row has such a bound matters once the table has changed.
        if self.share(values) == 0.0 {
            return Region::nothing();
        }
        Region::column(self.column, values.into())
    }

    fn share(&self, values: ValueRange) -> f64 {
        self.dictionary.selectivity(&values.into())
    }

    /// Of the values from `low` to `high`, inclusive.
    fn share_between(&self, low: f64, high: f64) -> f64 {
        (self.share(self.at(high).at_most()) - self.share(self.at(low).less())).max(0.0)
    }
}

struct Ranges<'a> {
    first: Axis<'a>,
    last: Axis<'a>,
    length: Axis<'a>,
}

impl Ranges<'_> {
    fn share_empty(&self) -> f64 {
        self.length.share(self.length.at(0.0).less())
    }

    /// The share of ranges that have started by one place, less those that have ended before another.
    fn balance(&self, started_by: f64, ended_before: f64) -> f64 {
        let ended = self.last.share(self.last.at(ended_before).less()) - self.share_empty();
        self.first.share(self.first.at(started_by).at_most()) - ended
    }

    /// The share of ranges that lie within a short span and are not empty, if their lengths there
    /// are as they are elsewhere.
    fn share_within(&self, span: Span) -> f64 {
        let lengths = self.length.dictionary;
        let (empty, fitting) = (
            self.share_empty(),
            self.length.share_between(0.0, span.length()),
        );
        if fitting == 0.0 {
            return 0.0;
        }
        let known = self.length.share(ValueRange::NOT_NULL);
        let starting_in_time = |probe: usize| {
            let quantile = (empty + fitting * (probe as f64 + 0.5) / PROBES as f64) / known;
            let length = number(lengths.value(lengths.value_near(quantile)));
            (self.first).share_between(span.first, span.last - length.clamp(0.0, span.length()))
        };
        let mean = (0..PROBES).map(starting_in_time).sum::<f64>() / PROBES as f64;
        mean * fitting / (known - empty)
    }

    /// The share that the columns' own distributions give, where they know better than a block.
    fn share_related(&self, relation: Relation, span: Span) -> Option<f64> {
        if span.is_empty() {
            return None;
        }
        if relation == Relation::Overlaps
            || (relation == Relation::Contains && span.length() == 0.0)
        {
            return Some(self.balance(span.last, span.first));
        }
        let starting_inside = self.first.share_between(span.first, span.last);
        let bin = self.first.share(ValueRange::NOT_NULL) / self.first.dictionary.bins() as f64;
        if starting_inside > FEW_BINS * bin || !span.length().is_finite() {
            return None;
        }
        if relation == Relation::LiesWithin {
            return Some(self.share_within(span) + self.share_empty());
        }
        // The balance takes off the ranges strictly inside the span too, which it never counted.
        let inside = Span {
            first: span.first.next_up(),
            last: span.last.next_down().max(span.first.next_up()),
        };
        let long_enough = self.length.share(self.length.at(span.length()).at_least());
        Some((self.balance(span.first, span.last) + self.share_within(inside)).min(long_enough))
    }
}

/// The rows whose range has a `relation` to `span`.
pub fn related(parts: &Parts, relation: Relation, span: Span) -> Result<Outcome, Reason> {
    let ranges = Ranges {
        first: Axis::of(parts, &Part::First)?,
        last: Axis::of(parts, &Part::Last)?,
        length: Axis::of(parts, &Part::Length)?,
    };
    let Ranges { first, last, .. } = &ranges;
    let (firsts, lasts) = match relation {
        Relation::Contains => (
            first.at(span.first).at_most(),
            last.at(span.last).at_least(),
        ),
        Relation::LiesWithin => (
            first.at(span.first).at_least(),
            last.at(span.last).at_most(),
        ),
        Relation::Overlaps => (
            first.at(span.last).at_most(),
            last.at(span.first).at_least(),
        ),
    };
    let mut holds = fold([Ok(first.rows(firsts)), Ok(last.rows(lasts))], true)?;

    let model = parts.columns.segment.model();
    let mut precision = Precision::Fitted;
    if !holds.is_of_whole_bins(model)
        && let Some(share) = ranges.share_related(relation, span)
    {
        // Interpolation may miss the only row that matches.
        let share = share.max(1.0 / model.rows().max(1) as f64);
        let borne_out = share / Estimator::new().selectivity(model, &holds);
        if borne_out < NEAR_ENOUGH {
            let id = xxh3_64([span.first, span.last].map(f64::to_le_bytes).as_flattened());
            let thinning = Region::chance(id as u32 ^ first.column as u32, borne_out);
            holds = fold([Ok(holds), Ok(thinning)], true)?;
            precision = Precision::Independent;
        }
    }
    Ok(Outcome {
        holds,
        known: first.rows(ValueRange::NOT_NULL),
        columns: smallvec![first.column, last.column],
        precision,
    })
}
