//! Finds pairs of columns that go together, in a sample.

use rustc_hash::FxHashMap;

use crate::inspect::sample::{NULL, SampledColumn, UNKNOWN};
use crate::pg::types::Strategy;

/// Ranges that a continuous column is cut into.
const RANGES: usize = 16;
/// A combination with fewer sampled rows proves nothing.
const MIN_EVIDENCE: f64 = 6.0;
/// The combinations of a pair that are put to the planner.
const CHECKED_COMBINATIONS: usize = 9;

/// A column's sampled rows by value, or by range if it is continuous.
pub struct Groups<'a> {
    pub column: &'a SampledColumn,
    of_row: Vec<u32>,
    /// For each group: its rows, and its least and greatest rank.
    groups: FxHashMap<u32, (f64, u32, u32)>,
}

impl<'a> Groups<'a> {
    pub fn new(column: &'a SampledColumn) -> Self {
        // Codes that repeat are asked for by value, even if they are numbers.
        let by_range = column.has_ranges() && column.distinct() * 100 > column.ranks.len();
        let group = |&rank: &u32| match rank {
            NULL | UNKNOWN => rank,
            _ if by_range => (rank as usize * RANGES / column.distinct()) as u32,
            _ => rank,
        };
        let of_row: Vec<u32> = column.ranks.iter().map(group).collect();
        let mut groups = FxHashMap::default();
        for (&group, &rank) in of_row.iter().zip(&column.ranks) {
            let (rows, least, greatest) = groups.entry(group).or_insert((0.0, rank, rank));
            (*rows, *least, *greatest) = (*rows + 1.0, rank.min(*least), rank.max(*greatest));
        }
        Self {
            column,
            of_row,
            groups,
        }
    }

    pub fn clause(&self, group: u32) -> String {
        match self.groups[&group] {
            (_, least, greatest) if least == greatest => self.column.clause(Strategy::Equal, least),
            (_, least, greatest) => format!(
                "{} AND {}",
                self.column.clause(Strategy::AtLeast, least),
                self.column.clause(Strategy::AtMost, greatest)
            ),
        }
    }
}

pub struct Pair<'a> {
    pub columns: [&'a Groups<'a>; 2],
    /// The mean over all rows of ln(true count / count under independence), where that is beyond doubt.
    pub strength: f64,
    /// The overrepresented combinations that some evenly spaced rows hold, with their sampled counts.
    pub combinations: Vec<([u32; 2], f64)>,
}

impl<'a> Pair<'a> {
    pub fn new(a: &'a Groups<'a>, b: &'a Groups<'a>) -> Option<Self> {
        let rows = || {
            a.of_row
                .iter()
                .zip(&b.of_row)
                .map(|(&a, &b)| [a, b])
                .filter(|g| !g.contains(&UNKNOWN))
        };
        let mut counts = FxHashMap::<[u32; 2], f64>::default();
        rows().for_each(|groups| *counts.entry(groups).or_default() += 1.0);
        let total = a.of_row.len() as f64;
        let mut strength = 0.0;
        counts.retain(|groups, count| {
            if *count < MIN_EVIDENCE {
                return false;
            }
            let expected = a.groups[&groups[0]].0 * b.groups[&groups[1]].0 / total;
            let is_significant = *count > 1.5 * expected + 4.0 * expected.sqrt() + 3.0;
            strength += if is_significant {
                *count / total * (*count / expected).ln()
            } else {
                0.0
            };
            is_significant
        });
        // A twentieth of the rows misjudged by half, or the like.
        if strength < 0.035 {
            return None;
        }
        let affected: Vec<_> = rows()
            .filter_map(|groups| Some((groups, *counts.get(&groups)?)))
            .collect();
        let combinations = (0..CHECKED_COMBINATIONS)
            .map(|step| affected[step * affected.len() / CHECKED_COMBINATIONS]);
        Some(Self {
            columns: [a, b],
            strength,
            combinations: combinations.collect(),
        })
    }
}
