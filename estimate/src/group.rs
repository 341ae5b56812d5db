//! Counts of distinct values.

use std::hash::{Hash, Hasher};

use code_model::{Recurrence, surviving_values};
use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use crate::filter::Filter;
use crate::segment::{BinWeights, Segment};
use crate::tuning::{MAX_COMPUTED_ROWS, MIN_COMPUTED_ROWS};

/// A function of one column, such as `ts::date`. Given some rows of a segment's sample, it gives a
/// hash of its result on each, unless it cannot be computed.
pub type Computed<'a> = Box<dyn Fn(&Segment, &[u16]) -> Option<Vec<u64>> + 'a>;

/// The part of a `GROUP BY` or `DISTINCT` that reads one table.
#[derive(Default)]
pub struct GroupKey<'a> {
    /// The table's place in the range table.
    pub table: usize,
    /// All the model's columns that it reads.
    pub columns: Vec<usize>,
    /// The functions that may give several of their column's values one result.
    pub functions: Vec<Computed<'a>>,
    /// The columns that are read outside those functions.
    pub other_columns: Vec<usize>,
}

impl Filter {
    /// `survival` is each row's chance to pass the joins above. `None` if a column is not usable.
    pub(crate) fn distinct(&self, key: &GroupKey, survival: Option<&BinWeights>) -> Option<f64> {
        if !key
            .columns
            .iter()
            .all(|&column| self.scan.is_usable(column))
        {
            return None;
        }
        let mut groups = if self.clauses.has_modelled() || survival.is_some() {
            self.scan.distinct(&self.region, survival, &key.columns)
        } else {
            self.scan.distinct_in_all(&key.columns)
        };
        if let Some(merged) = self.distinct_results(key) {
            groups = groups.min(merged);
        }
        if self.clauses.left_to_postgres().next().is_some() {
            // The clauses that are left to PostgreSQL are taken to drop rows at random.
            let kept = (self.whole_rows() / self.modelled_rows()).min(1.0);
            groups = surviving_values(groups, self.modelled_rows(), kept);
        }
        Some(groups.clamp(1.0, self.whole_rows()))
    }

    /// Counts the groups among some sampled rows, with the key's functions computed on them.
    fn distinct_results(&self, key: &GroupKey) -> Option<f64> {
        if key.functions.is_empty() {
            return None;
        }
        let (mut groups, mut met, mut sampled) = (0.0, FxHashSet::default(), 0);
        for segment in self
            .scan
            .segments()
            .iter()
            .filter(|segment| segment.holds(&key.columns))
        {
            let matching = segment.sampled_rows(&self.region);
            if matching.is_empty() {
                continue;
            }
            sampled += matching.len();
            let step = matching.len().div_ceil(MAX_COMPUTED_ROWS);
            let rows: Vec<u16> = matching.into_iter().step_by(step).collect();
            let sizes = key.sizes_of_groups(segment, &rows)?;
            let passing = self.scan.growth()
                * segment.rows()
                * segment.selectivity(&segment.part_of(&self.region));
            let own =
                Recurrence::of(sizes.values().copied()).extrapolate(passing / rows.len() as f64);
            let new = sizes.keys().filter(|&&group| met.insert(group)).count();
            groups += own * new as f64 / sizes.len() as f64;
        }
        (sampled as f64 >= MIN_COMPUTED_ROWS.min(self.modelled_rows()).max(1.0)).then_some(groups)
    }
}

impl GroupKey<'_> {
    /// The rows of each group, by its hash, among some `rows` of a segment's sample.
    fn sizes_of_groups(&self, segment: &Segment, rows: &[u16]) -> Option<FxHashMap<u64, u32>> {
        let results: Vec<Vec<u64>> = self
            .functions
            .iter()
            .map(|function| function(segment, rows))
            .collect::<Option<_>>()?;

        let sample = segment.model().sample();
        let mut group_sizes = FxHashMap::<u64, u32>::default();
        for (position, &row) in rows.iter().enumerate() {
            let mut hasher = FxHasher::default();
            for of_function in &results {
                of_function[position].hash(&mut hasher);
            }
            for &column in &self.other_columns {
                // Unlike its code, a value is the same in every segment.
                let code = sample.code(row.into(), column);
                let dictionary = segment.dictionary(column);
                let value = (code != 0).then(|| dictionary.value_for(code));
                (
                    value,
                    dictionary.is_interval(code),
                    sample.tag(row.into(), column),
                )
                    .hash(&mut hasher);
            }
            *group_sizes.entry(hasher.finish()).or_default() += 1;
        }
        Some(group_sizes)
    }
}

/// The inverse of [`surviving_values`]: how many values a table of `table_rows` must have, for
/// `wanted` of them to be left among `kept_rows`.
pub fn before_filter(wanted: f64, table_rows: f64, kept_rows: f64) -> f64 {
    /// Both are below what rounding to whole groups, or to an `f32`, would show.
    const CLOSE_FACTOR: f64 = 1.0002;
    const CLOSE_GROUPS: f64 = 0.25;
    if kept_rows >= table_rows {
        return wanted;
    }
    let surviving = |values| surviving_values(values, table_rows, kept_rows / table_rows);
    let (mut low, mut high) = (wanted, table_rows);
    while high > CLOSE_FACTOR * low && surviving(low) < wanted - CLOSE_GROUPS {
        let middle = (low * high).sqrt();
        if surviving(middle) < wanted {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn before_filter_inverts_the_formula() {
        for (wanted, kept) in [(3.0, 10.0), (900.0, 1000.0), (5000.0, 400_000.0)] {
            let values = before_filter(wanted, 1e6, kept);
            let surviving = surviving_values(values, 1e6, kept / 1e6);
            assert!((surviving - wanted).abs() < 0.5, "{surviving} for {wanted}");
        }
    }
}
