//! The first scan of a column: which values will its dictionary store?

use super::coder::Coder;
use super::dictionary::Kind;
use super::values::{Interner, Order, Values};

/// Longer values are counted, but never stored.
pub const MAX_VALUE_BYTES: usize = 1024;

/// Distinct values tracked before the survey turns into a sample.
const MAX_TRACKED: usize = 1 << 17;
const TRACKING_BYTES: usize = 96;
/// With at most this many distinct values, a column is worth storing in full even if no value
/// repeats.
const ALWAYS_COMPLETE: usize = 4096;
/// The most values in a complete dictionary, because codes have 16 bits.
const MAX_COMPLETE: usize = 60_000;
const MAX_COMMON: usize = 14_000;
const QUANTILES: usize = 2000;
/// The overhead of each stored value in a complete dictionary, and in an incomplete one, where an
/// interval follows it.
const COMPLETE_BYTES: usize = 12;
const INCOMPLETE_BYTES: usize = 28;

/// Which columns get a complete dictionary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Storing {
    /// Those whose values are few, or repeat.
    WhereWorthwhile,
    AllThatFit,
}

/// Counts a column's values exactly while they fit, and a uniform sample of its rows after that
/// (Gibbons and Matias's concise sample).
pub(crate) struct Survey {
    seen: Interner,
    counts: Vec<u64>,
    memory_bytes: usize,
    /// One row in `1 << level` is counted.
    level: u32,
    /// The least and the greatest value, which a sample would miss.
    extremes: Option<[Vec<u8>; 2]>,
    has_long_values: bool,
    random: fastrand::Rng,
}

impl Survey {
    /// What a survey may hold beyond the memory it is given: its least sample, one value more,
    /// and the extremes.
    pub const MAX_EXCESS_BYTES: usize = 9 * MAX_VALUE_BYTES;

    pub fn new(memory_bytes: usize) -> Self {
        Self {
            seen: Interner::default(),
            counts: Vec::new(),
            memory_bytes: memory_bytes.max(4 * MAX_VALUE_BYTES),
            level: 0,
            extremes: None,
            has_long_values: false,
            random: fastrand::Rng::with_seed(0),
        }
    }

    #[inline]
    pub fn add(&mut self, value: &[u8], order: &impl Order) {
        if value.len() > MAX_VALUE_BYTES {
            return self.add_long();
        }
        if self.level > 0 {
            widen(&mut self.extremes, value, order);
            if self.random.u64(..).trailing_zeros() < self.level {
                return;
            }
        }
        match self.seen.find(value) {
            Some(id) => self.counts[id] += 1,
            None => self.add_new(value, order),
        }
    }

    pub fn add_long(&mut self) {
        self.has_long_values = true;
    }

    fn add_new(&mut self, value: &[u8], order: &impl Order) {
        self.seen.insert(value);
        self.counts.push(1);
        while self.counts.len() > MAX_TRACKED || self.bytes(TRACKING_BYTES) > self.memory_bytes {
            self.halve_sample(order);
        }
    }

    fn halve_sample(&mut self, order: &impl Order) {
        let before = std::mem::take(&mut self.seen).values;
        for (id, count) in std::mem::take(&mut self.counts).into_iter().enumerate() {
            if self.level == 0 {
                widen(&mut self.extremes, before.get(id), order);
            }
            let kept = match count {
                ..64 => u64::from((self.random.u64(..) >> (64 - count)).count_ones()),
                _ => count / 2,
            };
            if kept > 0 {
                self.seen.insert(before.get(id));
                self.counts.push(kept);
            }
        }
        self.level += 1;
    }

    fn bytes(&self, per_value: usize) -> usize {
        self.seen.values.bytes.len() + self.counts.len() * per_value
    }

    pub fn held_bytes(&self) -> usize {
        let extremes: usize = self.extremes.iter().flatten().map(Vec::capacity).sum();
        size_of::<Self>()
            + self.seen.heap_bytes()
            + self.counts.capacity() * size_of::<u64>()
            + extremes
    }

    /// The size of a dictionary that stores every value seen.
    pub fn wanted_bytes(&self) -> usize {
        self.bytes(COMPLETE_BYTES)
    }

    /// Chooses the values to store in about `budget` bytes.
    pub fn finish(
        mut self,
        kind: Kind,
        budget: usize,
        storing: Storing,
        order: &impl Order,
    ) -> Coder {
        for extreme in self.extremes.take().into_iter().flatten() {
            if self.seen.find(&extreme).is_none() {
                self.seen.insert(&extreme);
                self.counts.push(1);
            }
        }
        let sorted = self.sorted(order);
        let rows: u64 = sorted.iter().map(|&(_, count)| count).sum();
        let is_wanted = storing == Storing::AllThatFit || 2 * sorted.len() as u64 <= rows;
        let worth_storing =
            sorted.len() <= ALWAYS_COMPLETE || (sorted.len() <= MAX_COMPLETE && is_wanted);
        let complete = self.level == 0
            && !self.has_long_values
            && worth_storing
            && self.wanted_bytes() <= budget;
        let chosen = if complete {
            vec![true; sorted.len()]
        } else {
            self.choose(&sorted, budget)
        };

        let mut stored = Values::default();
        let mut expected_rows = Vec::new();
        let mut skipped = 0;
        for (&(value, count), chosen) in sorted.iter().zip(chosen) {
            if !chosen {
                skipped += count;
                continue;
            }
            if !complete {
                expected_rows.push(std::mem::take(&mut skipped) << self.level);
            }
            stored.push(value);
            expected_rows.push(count << self.level);
        }
        if !complete {
            expected_rows.push(skipped << self.level);
        }
        expected_rows.shrink_to_fit();
        let one_spelling = sorted.len() == self.counts.len();
        Coder::new(kind, stored, complete, one_spelling, expected_rows)
    }

    /// Values in order with their counts. Equal ones, such as 1.0 and 1.00, are joined.
    fn sorted(&self, order: &impl Order) -> Vec<(&[u8], u64)> {
        let mut sorted: Vec<_> = (self.counts.iter().enumerate())
            .map(|(id, &count)| (self.seen.values.get(id), count))
            .collect();
        sorted.sort_by(|a, b| order(a.0, b.0).then_with(|| a.0.cmp(b.0)));
        sorted.dedup_by(|next, kept| {
            let equal = order(next.0, kept.0).is_eq();
            if equal {
                kept.1 += next.1;
            }
            equal
        });
        sorted
    }

    /// Picks the common values, and quantiles of the rest.
    fn choose(&self, sorted: &[(&[u8], u64)], budget: usize) -> Vec<bool> {
        let mut chosen = vec![false; sorted.len()];
        if sorted.is_empty() {
            return chosen;
        }
        let affordable = budget / self.bytes(INCOMPLETE_BYTES).div_ceil(self.counts.len());
        let quantiles = QUANTILES.min(affordable / 2);

        let mut by_count: Vec<usize> = (0..sorted.len()).collect();
        by_count.sort_by_key(|&index| std::cmp::Reverse(sorted[index].1));
        let median = sorted[by_count[sorted.len() / 2]].1;
        // A sample can hold a rare value several times by chance, so it needs a higher threshold.
        let common = 2 * median + if self.level > 0 { 2 } else { 0 };
        let room = MAX_COMMON.min(affordable - quantiles);
        for &index in by_count.iter().take(room) {
            chosen[index] = sorted[index].1 >= common || sorted.len() <= ALWAYS_COMPLETE;
        }

        let rest: u64 = (sorted.iter().zip(&chosen))
            .map(|(&(_, count), &chosen)| if chosen { 0 } else { count })
            .sum();
        // Cosine spacing puts more quantiles near both ends, where range filters select few rows
        // and need the precision.
        let step = |rows: u64| {
            let angle = (1.0 - 2.0 * rows as f64 / rest as f64).acos();
            (angle / std::f64::consts::PI * quantiles as f64) as usize
        };
        let mut passed = 0;
        for (chosen, &(_, count)) in chosen.iter_mut().zip(sorted) {
            if !*chosen {
                *chosen = step(passed + count) > step(passed);
                passed += count;
            }
        }
        if affordable >= 2 {
            chosen[0] = true;
            chosen[sorted.len() - 1] = true;
        }
        chosen
    }
}

fn widen(extremes: &mut Option<[Vec<u8>; 2]>, value: &[u8], order: &impl Order) {
    let [least, greatest] = extremes.get_or_insert_with(|| [value.to_vec(), value.to_vec()]);
    if order(value, greatest).is_gt() {
        replace(greatest, value);
    } else if order(value, least).is_lt() {
        replace(least, value);
    }
}

/// Like `clone_into`, but without doubling the capacity.
fn replace(extreme: &mut Vec<u8>, value: &[u8]) {
    extreme.clear();
    extreme.reserve_exact(value.len());
    extreme.extend_from_slice(value);
}
