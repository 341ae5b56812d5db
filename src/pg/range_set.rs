//! Sets of transaction IDs or of pages, in bounded space.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Sorted ranges, both ends included, that do not touch.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Stored>")]
pub struct RangeSet(Vec<[u32; 2]>);

/// Release 0.1.0 stored single IDs, in any order.
#[derive(Deserialize)]
#[serde(untagged)]
enum Stored {
    Single(u32),
    Range([u32; 2]),
}

impl From<Vec<Stored>> for RangeSet {
    fn from(stored: Vec<Stored>) -> Self {
        let range = |stored| match stored {
            Stored::Single(number) => [number, number],
            Stored::Range(range) => range,
        };
        let mut set = Self(stored.into_iter().map(range).collect());
        set.join_across(1);
        set
    }
}

impl RangeSet {
    /// A set of `numbers`. If they need more than `max_ranges`, it holds the shortest gaps too.
    pub fn covering(numbers: impl IntoIterator<Item = u32>, max_ranges: usize) -> Self {
        let mut set = Self(Vec::new());
        for number in numbers {
            match set.0.last_mut() {
                Some([first, last]) if (*first..=last.saturating_add(1)).contains(&number) => {
                    *last = number.max(*last)
                }
                _ => set.0.push([number, number]),
            }
            if set.0.len() > 8 * max_ranges {
                set.shorten(max_ranges);
            }
        }
        set.shorten(max_ranges);
        set
    }

    pub fn of_range(range: Range<u32>) -> Self {
        Self(Vec::from_iter(
            (!range.is_empty()).then(|| [range.start, range.end - 1]),
        ))
    }

    /// If that needs more than `max_ranges`, it holds the shortest gaps too.
    pub fn union(mut self, other: &Self, max_ranges: usize) -> Self {
        self.0.extend(&other.0);
        self.shorten(max_ranges);
        self
    }

    pub fn below(&self, end: u32) -> Self {
        let begun = self.0.iter().filter(|&&[first, _]| first < end);
        Self(Vec::from_iter(
            begun.map(|&[first, last]| [first, last.min(end - 1)]),
        ))
    }

    /// For a set of pages, which cannot hold every number.
    pub fn len(&self) -> u32 {
        self.0.iter().map(|[first, last]| last - first + 1).sum()
    }

    /// The number that has `index` smaller ones in the set. There must be one.
    pub fn nth(&self, mut index: u32) -> u32 {
        for [first, last] in &self.0 {
            if index <= last - first {
                return first + index;
            }
            index -= last - first + 1;
        }
        panic!("the set is too short")
    }

    pub fn contains(&self, number: u32) -> bool {
        let next = self.0.partition_point(|&[_, last]| last < number);
        self.0.get(next).is_some_and(|&[first, _]| first <= number)
    }

    fn shorten(&mut self, max_ranges: usize) {
        self.join_across(1);
        if let Some(excess) = self.0.len().checked_sub(max_ranges + 1) {
            let mut gaps: Vec<u32> = self
                .0
                .windows(2)
                .map(|pair| pair[1][0] - pair[0][1])
                .collect();
            self.join_across(*gaps.select_nth_unstable(excess).1);
        }
    }

    /// Sorts the ranges, and joins each that starts at most `gap` after the end of the one before.
    fn join_across(&mut self, gap: u32) {
        self.0.sort_unstable();
        self.0.dedup_by(|next, kept| {
            let is_near = next[0] <= kept[1].saturating_add(gap);
            if is_near {
                kept[1] = kept[1].max(next[1]);
            }
            is_near
        });
    }
}
