//! Scores how well a row follows the way that some columns go together in the model's sample.

use crate::columns::{Dictionary, Kind};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::sample::Sample;

const GROUPS: usize = 256;
const CONTINUOUS_GROUPS: usize = 64;
/// The rows on which candidates are compared, and the most candidates that are pairs.
const SEARCH_ROWS: usize = 2048;
const MAX_PAIRS: usize = 3000;
/// A dependence among three columns is sought among so many columns of so few values.
const SMALL_COLUMNS: usize = 9;
const SMALL_BINS: usize = 16;
const MAX_DEPENDENCIES: usize = 48;
/// How far the sample's score must be above that of shuffled rows for a break to show.
pub(super) const MIN_STRENGTH: f64 = 0.06;

/// Few enough groups of a column's codes to count their pairs.
pub(super) fn group(dictionary: &Dictionary, code: usize) -> u8 {
    let (bin, bins) = (dictionary.bin_of(code), dictionary.bins());
    (match dictionary.kind() {
        Kind::Continuous if dictionary.is_binned() => {
            (bin * (CONTINUOUS_GROUPS - 1)).div_ceil(bins)
        }
        _ => bin,
    }) as u8
}

/// The group of two columns together. A pair of columns gives one of them twice.
pub(super) fn combined(dependency: [u16; 3], first: u8, second: u8) -> u8 {
    match dependency[1] == dependency[2] {
        true => first,
        false => first.wrapping_mul(SMALL_BINS as u8).wrapping_add(second),
    }
}

/// The counts of pairs of groups.
pub(super) struct Pairs {
    joint: Vec<u16>,
    marginals: [[f32; GROUPS]; 2],
    rows: Vec<[u8; 2]>,
}

impl Pairs {
    pub fn new() -> Self {
        Self {
            joint: vec![0; GROUPS * GROUPS],
            marginals: [[0.0; GROUPS]; 2],
            rows: Vec::new(),
        }
    }

    fn cell([a, b]: [u8; 2]) -> usize {
        usize::from(a) * GROUPS + usize::from(b)
    }

    /// Counts a dependency's columns, given each column's groups.
    pub fn count<'g>(&mut self, dependency: [u16; 3], groups: impl Fn(usize) -> &'g [u8]) {
        self.rows
            .drain(..)
            .for_each(|row| self.joint[Self::cell(row)] = 0);
        self.marginals = [[0.0; GROUPS]; 2];
        let [own, first, second] = dependency.map(|column| groups(column.into()));
        for ((&own, &first), &second) in own.iter().zip(first).zip(second) {
            let row = [own, combined(dependency, first, second)];
            self.joint[Self::cell(row)] += 1;
            self.marginals[0][usize::from(row[0])] += 1.0;
            self.marginals[1][usize::from(row[1])] += 1.0;
            self.rows.push(row);
        }
    }

    /// From 0 for a pair that never occurs, through a half under independence, to 1. `own` is how
    /// much of the counts is the scored row itself.
    #[inline]
    pub fn score(&self, row: [u8; 2], own: f32) -> f32 {
        let [a, b] = [0, 1].map(|side| self.marginals[side][usize::from(row[side])] - own);
        let joint = f32::from(self.joint[Self::cell(row)]) - own;
        joint / (joint + a * b / self.rows.len() as f32 + 0.1)
    }

    /// The mean score of the counted rows, and of the same rows with the columns shuffled apart.
    pub fn real_and_shuffled(&self) -> (f64, f64) {
        let (early, late) = self.rows.split_at(self.rows.len() / 2);
        let (mut real, mut shuffled) = (0.0, 0.0);
        for (&row, other) in self.rows.iter().zip(late.iter().chain(early)) {
            real += self.score(row, 1.0);
            shuffled += self.score([row[0], other[1]], 0.0);
        }
        let mean = |sum: f32| f64::from(sum) / self.rows.len().max(1) as f64;
        (mean(real), mean(shuffled))
    }
}

/// The strongest dependencies among the columns of `dictionaries`, a few for each column.
pub(crate) fn dependencies(
    dictionaries: &[Dictionary],
    sample: &Sample,
    monitor: &dyn Monitor,
) -> Result<Vec<[u16; 3]>> {
    let (width, rows) = (dictionaries.len(), sample.len().min(SEARCH_ROWS));
    let groups_of = |(column, dictionary)| {
        (0..rows)
            .map(|row| group(dictionary, sample.code(row, column)))
            .collect()
    };
    let groups: Vec<Vec<u8>> = dictionaries.iter().enumerate().map(groups_of).collect();

    let window = (MAX_PAIRS / width.max(1)).max(1);
    let mut candidates: Vec<[usize; 3]> = (0..width)
        .flat_map(|a| (a.saturating_sub(window)..a).map(move |b| [a, b, b]))
        .collect();
    let is_small = |&column: &usize| (3..=SMALL_BINS).contains(&dictionaries[column].bins());
    let small: Vec<usize> = (0..width).filter(is_small).take(SMALL_COLUMNS).collect();
    for (position, &a) in small.iter().enumerate() {
        for (before, &b) in small[..position].iter().enumerate() {
            candidates.extend(small[..before].iter().map(|&c| [a, b, c]));
        }
    }

    let (mut pairs, mut found) = (Pairs::new(), Vec::new());
    for candidate in candidates.into_iter().filter(|_| rows > 0) {
        monitor.check()?;
        let candidate = candidate.map(|column| column as u16);
        pairs.count(candidate, |column| &groups[column]);
        let (real, shuffled) = pairs.real_and_shuffled();
        if real - shuffled > MIN_STRENGTH {
            found.push((real - shuffled, candidate));
        }
    }
    // Pairs go first, since a break in one names its columns more closely.
    found.sort_by(|a, b| {
        (a.1[1] != a.1[2])
            .cmp(&(b.1[1] != b.1[2]))
            .then(b.0.total_cmp(&a.0))
    });
    let mut uses = vec![0; width];
    let is_needed = |candidate: &[u16; 3]| {
        let columns = &candidate[..if candidate[1] == candidate[2] { 2 } else { 3 }];
        let is_needed = columns.iter().any(|&column| uses[usize::from(column)] < 2);
        columns
            .iter()
            .for_each(|&column| uses[usize::from(column)] += u32::from(is_needed));
        is_needed
    };
    Ok(found
        .into_iter()
        .map(|(_, candidate)| candidate)
        .filter(is_needed)
        .take(MAX_DEPENDENCIES)
        .collect())
}
