//! Sets of one column's values, and what share of each code they hold.

use std::ops::Range;

use smallvec::SmallVec;

use super::dictionary::Dictionary;

/// A boundary between values. With `side` 0 it is the start of `code`. Otherwise it lies just
/// before (-1) or after (1) the constant at `position` in the interval `code`.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
struct Cut {
    code: u32,
    position: f64,
    side: i8,
}

impl Cut {
    const NULL: Self = Self::before_code(0);
    const FIRST: Self = Self::before_code(1);
    const END: Self = Self::before_code(1 << 16);

    const fn before_code(code: usize) -> Self {
        Self {
            code: code as u32,
            position: 0.0,
            side: 0,
        }
    }
}

/// The values between two boundaries: most often, those equal to one constant.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ValueRange {
    start: Cut,
    end: Cut,
}

impl ValueRange {
    pub const NULL: Self = Self::new(Cut::NULL, Cut::FIRST);
    pub const NOT_NULL: Self = Self::new(Cut::FIRST, Cut::END);

    const fn new(start: Cut, end: Cut) -> Self {
        Self { start, end }
    }

    pub fn of_codes(codes: Range<usize>) -> Self {
        Self::new(Cut::before_code(codes.start), Cut::before_code(codes.end))
    }

    pub fn of_code(code: usize) -> Self {
        Self::of_codes(code..code + 1)
    }

    pub fn before_code(code: usize) -> Self {
        Self::of_codes(code..code)
    }

    /// A constant at `position`, strictly between 0 and 1, in the interval `code`. Within one
    /// predicate, a greater constant must have a greater position.
    pub fn inside(code: u32, position: f64) -> Self {
        let cut = |side| Cut {
            code,
            position,
            side,
        };
        Self::new(cut(-1), cut(1))
    }

    pub fn first_code(self) -> usize {
        self.start.code as usize
    }

    /// From the start of this range to the start of `next`.
    pub fn until(self, next: Self) -> Self {
        Self::new(self.start, next.start)
    }

    pub fn less(self) -> Self {
        Self::new(Cut::FIRST, self.start)
    }

    pub fn at_most(self) -> Self {
        Self::new(Cut::FIRST, self.end)
    }

    pub fn at_least(self) -> Self {
        Self::new(self.start, Cut::END)
    }

    pub fn greater(self) -> Self {
        Self::new(self.end, Cut::END)
    }
}

/// A set of one column's values, as sorted, non-empty ranges that do not touch.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ValueSet(Ranges);

/// Most sets are one range, and need no allocation.
type Ranges = SmallVec<[ValueRange; 1]>;

impl From<ValueRange> for ValueSet {
    fn from(range: ValueRange) -> Self {
        Self::of_ranges([range])
    }
}

impl ValueSet {
    pub fn of_ranges(ranges: impl IntoIterator<Item = ValueRange>) -> Self {
        let mut ranges: Ranges = ranges.into_iter().collect();
        ranges.retain(|range| range.start < range.end);
        if ranges.len() < 2 {
            return Self(ranges);
        }
        ranges.sort_by(|a, b| (a.start.partial_cmp(&b.start)).expect("positions are numbers"));
        ranges.dedup_by(|next, kept| {
            let touch = next.start <= kept.end;
            if touch && next.end > kept.end {
                kept.end = next.end;
            }
            touch
        });
        Self(ranges)
    }

    pub fn first_code(&self) -> Option<usize> {
        self.0.first().map(|range| range.first_code())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether each of its ranges starts and ends where a bin of `dictionary` does.
    pub(crate) fn is_of_whole_bins(&self, dictionary: &Dictionary) -> bool {
        let is_edge = |cut: Cut| {
            let bin = dictionary.first_bin(ValueRange::new(cut, cut));
            bin == dictionary.bins() || dictionary.values_in_bin(bin).start == cut
        };
        (self.0.iter()).all(|range| is_edge(range.start) && is_edge(range.end))
    }

    /// For a set that stands for a chance, and not for a column's values: see [`crate::Region::chance`].
    pub(crate) fn chance(&self) -> f64 {
        let position = |cut: Cut| match cut.code {
            0 => 0.0,
            1 => cut.position,
            _ => 1.0,
        };
        self.0
            .iter()
            .map(|range| position(range.end) - position(range.start))
            .sum()
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::of_ranges(self.0.iter().chain(&other.0).copied())
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let mut common = Ranges::new();
        let (mut left, mut right) = (&self.0[..], &other.0[..]);
        while let ([a, left_rest @ ..], [b, right_rest @ ..]) = (left, right) {
            let start = if a.start < b.start { b.start } else { a.start };
            let end = if a.end < b.end {
                left = left_rest;
                a.end
            } else {
                right = right_rest;
                b.end
            };
            if start < end {
                common.push(ValueRange::new(start, end));
            }
        }
        Self(common)
    }

    /// Every other value, NULL included.
    pub fn complement(&self) -> Self {
        let starts = std::iter::once(Cut::NULL).chain(self.0.iter().map(|range| range.end));
        let ends = self.0.iter().map(|range| range.start).chain([Cut::END]);
        Self::of_ranges(
            starts
                .zip(ends)
                .map(|(start, end)| ValueRange::new(start, end)),
        )
    }
}

/// A run of codes or bins, and the share of each that is selected. A run longer than one is
/// selected whole.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Segment {
    pub start: u32,
    pub end: u32,
    pub share: f64,
}

impl Segment {
    pub fn new(range: Range<usize>, share: f64) -> Self {
        Self {
            start: range.start as u32,
            end: range.end as u32,
            share,
        }
    }

    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub fn is_whole(&self) -> bool {
        self.share >= 1.0
    }

    /// Appends to the sorted `segments[first..]`. It merges with the last segment if they share a
    /// code, or are adjacent and both whole.
    pub fn append_to(self, segments: &mut Vec<Segment>, first: usize) {
        if self.start >= self.end || self.share <= 0.0 {
            return;
        }
        match segments[first..].last_mut() {
            Some(last) if last.end > self.start => last.share = (last.share + self.share).min(1.0),
            Some(last) if last.end == self.start && last.is_whole() && self.is_whole() => {
                last.end = self.end;
            }
            _ => segments.push(self),
        }
    }
}

impl Dictionary<'_> {
    /// Appends the codes in `set` to `segments`, and returns their rows.
    pub(crate) fn cover_codes(&self, set: &ValueSet, segments: &mut Vec<Segment>) -> f64 {
        let first = segments.len();
        self.for_each_segment(set, |segment| segment.append_to(segments, first));
        let rows = |segment: &Segment| segment.share * self.rows_in(segment.range()) as f64;
        segments[first..].iter().map(rows).sum()
    }

    /// The share of the column's rows that lie in `set`.
    pub fn selectivity(&self, set: &ValueSet) -> f64 {
        let mut rows = 0.0;
        self.for_each_segment(set, |s| rows += s.share * self.rows_in(s.range()) as f64);
        (rows / self.rows().max(1) as f64).min(1.0)
    }

    /// The distinct values in `set`, NULL included.
    pub fn distinct_among(&self, set: &ValueSet) -> f64 {
        let mut distinct = 0.0;
        self.for_each_segment(set, |segment| {
            let codes = segment.range();
            let values = match self.is_complete() && codes.start > 0 {
                true => codes.len() as f64,
                false => codes.map(|code| self.distinct_in(code)).sum(),
            };
            distinct += (segment.share * values).ceil();
        });
        distinct
    }

    fn for_each_segment(&self, set: &ValueSet, mut visit: impl FnMut(Segment)) {
        for &ValueRange { start, end } in &set.0 {
            let (mut low, high) = (start.code as usize, end.code as usize);
            if start.side != 0 {
                visit(self.part_of_interval(low, Some(start), (low == high).then_some(end)));
                low += 1;
            }
            if low < high.min(self.codes()) {
                visit(Segment::new(low..high.min(self.codes()), 1.0));
            }
            if end.side != 0 && low <= high {
                visit(self.part_of_interval(high, None, Some(end)));
            }
        }
    }

    /// Equality selects 1/ndistinct of the interval; any range selects at least half that.
    fn part_of_interval(&self, code: usize, start: Option<Cut>, end: Option<Cut>) -> Segment {
        let half_value = 0.5 / f64::from(self.interval_distinct[code / 2]);
        let offset = |cut: Cut| cut.position + f64::from(cut.side) * half_value;
        let share = end.map_or(1.0, offset) - start.map_or(0.0, offset);
        Segment::new(code..code + 1, share.clamp(half_value, 1.0))
    }
}
