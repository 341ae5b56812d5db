//! How many of one segment's groups the other segments lack.

use code_model::{Lookup, Region, ValueRange};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::regions::Regions;
use crate::segment::Segment;
use crate::table::{Comparator, Table};
use crate::tuning::SOUGHT_GROUPS;

/// The sampled rows that are looked through for different groups.
const MAX_ROWS: usize = 1024;

/// The share of `segment`'s combinations of `columns` that none of `others` has in `regions`. Some of
/// them are looked for, the more as `importance` nears 1.
pub(crate) fn share_of_new_groups(
    table: &dyn Table,
    (segment, others): (&Segment, &[&Segment]),
    regions: &Regions,
    columns: &[usize],
    importance: f64,
) -> f64 {
    let comparators = columns.iter().map(|&column| table.comparator(column));
    let Some(mut comparators) = comparators.collect::<Option<Vec<_>>>() else {
        return 0.0;
    };
    let (sample, mut met) = (segment.model().sample(), FxHashSet::default());
    let is_another_group = |&row: &usize| {
        let value = |&column: &usize| (sample.code(row, column), sample.tag(row, column));
        met.insert(SmallVec::<[_; 4]>::from_iter(columns.iter().map(value)))
    };
    let rows = segment.sampled_rows(regions).into_iter().take(MAX_ROWS);
    let rows = rows.map(usize::from).filter(is_another_group);
    let (mut sought, mut new) = (0.0, 0.0);
    for row in rows.take((importance * SOUGHT_GROUPS).ceil() as usize) {
        let group = Group {
            segment,
            row,
            columns,
        };
        let is_lacking = |other: &&Segment| 1.0 - group.chance_in(other, regions, &mut comparators);
        new += others.iter().map(is_lacking).product::<f64>();
        sought += 1.0;
    }
    new / f64::max(sought, 1.0)
}

/// The values of one sampled row.
struct Group<'a> {
    segment: &'a Segment,
    row: usize,
    columns: &'a [usize],
}

impl Group<'_> {
    /// The chance that `other` has a row with these values in `regions`.
    fn chance_in(&self, other: &Segment, regions: &Regions, comparators: &mut [Comparator]) -> f64 {
        let (mut region, mut chance) = (other.part_of(regions).into_owned(), 1.0);
        for (&column, compare) in self.columns.iter().zip(comparators) {
            let (own, dictionary) = (self.segment.dictionary(column), other.dictionary(column));
            let code = self.segment.model().sample().code(self.row, column);
            let mut values = ValueRange::NULL;
            if code != 0 {
                let Some(value) = own.value_for(code) else {
                    continue;
                };
                let found = dictionary.locate(|stored| compare(stored, value));
                // The fewer rows each of an interval's values has, the likelier is one more value.
                if let Lookup::Interval { code, .. } = found {
                    let code = code as usize;
                    let rows = dictionary.rows_in(code..code + 1) as f64;
                    chance *= (1.0 - dictionary.distinct_in(code) / rows).max(0.0);
                }
                values = found.range(0.5);
            }
            _ = region.and(&Region::column(column, values.into()));
        }
        if chance == 0.0 {
            return 0.0;
        }
        chance * (other.selectivity(&region) * other.rows()).min(1.0)
    }
}
