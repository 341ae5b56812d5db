//! Equalities along no link.

use code_model::{Dictionary, ValueRange};

use crate::estimate::scan::ScanEstimate;

/// The rows of each side whose values are looked up in the other.
const PROBES: usize = 64;
/// A column with at most this many codes has each looked up.
const FEW_CODES: usize = 256;

/// What some equalities do to two sides.
#[derive(Debug, Clone, Copy)]
pub struct Overlap {
    /// The share of all pairs of rows that pass.
    pub selectivity: f64,
    /// For each side, the share of its rows that have a match.
    pub matched: [f64; 2],
}

/// One column under its scan's clauses.
struct Filtered<'a> {
    dictionary: &'a Dictionary<'a>,
    /// For each bin, the share of the scan's rows that one of its trained rows stands for.
    share_per_row: Option<Vec<f64>>,
    rows: f64,
    /// The rows of the table for each row that training read.
    scale: f64,
}

impl<'a> Filtered<'a> {
    fn new(scan: &'a ScanEstimate, column: usize) -> Self {
        let dictionary = &scan.estimator.model().columns()[column];
        let is_filtered = !scan.split.modelled.is_empty() || scan.estimator.share() < 1.0;
        let share_per_row = is_filtered
            .then(|| scan.estimator.spread(&scan.region, &[], column).0)
            .and_then(|shares| {
                let total = Some(shares.iter().sum::<f64>()).filter(|&total| total > 0.0)?;
                Some(
                    (shares.iter().enumerate())
                        .map(|(bin, share)| {
                            share / total / dictionary.rows_in_bin(bin).max(1) as f64
                        })
                        .collect(),
                )
            });
        Self {
            dictionary,
            share_per_row,
            rows: scan.rel.rows(),
            scale: scan.drift.rows / (dictionary.rows() as f64 * scan.estimator.share()),
        }
    }

    fn rows_per_value(&self, code: usize) -> f64 {
        self.dictionary.rows_in(code..code + 1) as f64 / self.dictionary.distinct_in(code).max(1.0)
    }

    /// The share of the scan's rows that have one value of the code.
    fn share(&self, code: usize) -> f64 {
        let per_row = self
            .share_per_row
            .as_ref()
            .map_or(1.0 / self.dictionary.rows() as f64, |shares| {
                shares[self.dictionary.bin_of(code)]
            });
        per_row * self.rows_per_value(code)
    }

    /// The chance that some row with one value of the code passes the scan.
    fn presence(&self, code: usize) -> f64 {
        let all = (self.rows_per_value(code) * self.scale).max(1.0);
        1.0 - (1.0 - (self.share(code) * self.rows / all).min(1.0)).powf(all)
    }

    /// Codes that stand for all rows, each with the share of the scan's that it stands for.
    fn probes(&self) -> Vec<(usize, f64)> {
        let dictionary = self.dictionary;
        if dictionary.codes() <= FEW_CODES {
            return (1..dictionary.codes())
                .map(|code| (code, self.share(code) * dictionary.distinct_in(code)))
                .filter(|probe| probe.1 > 0.0)
                .collect();
        }
        let of_bin = |bin: usize| {
            dictionary.rows_in_bin(bin) as f64
                * self
                    .share_per_row
                    .as_ref()
                    .map_or(1.0 / dictionary.rows() as f64, |shares| shares[bin])
        };
        let step = (1.0 - of_bin(0)) / PROBES as f64;
        let (mut probes, mut until_next) = (Vec::new(), step / 2.0);
        for bin in (1..dictionary.bins()).filter(|_| step > 1e-12) {
            let (codes, share) = (dictionary.codes_in_bin(bin), of_bin(bin));
            while until_next < share && probes.len() < PROBES {
                let row = dictionary.rows_in(1..codes.start) as f64
                    + until_next / share * dictionary.rows_in_bin(bin) as f64;
                probes.push((
                    dictionary.code_at(row / dictionary.rows_in(1..dictionary.codes()) as f64),
                    step,
                ));
                until_next += step;
            }
            until_next -= share;
        }
        probes
    }
}

/// `a = b`, by both columns' values and skew.
pub fn of_values(sides: [(&ScanEstimate, usize); 2]) -> Option<Overlap> {
    let [a, b] = sides.map(|(scan, column)| scan.estimator.columns().permitted(column).ok());
    let mut comparator = a
        .filter(|a| b.is_some_and(|b| a.is_comparable_with(b)))?
        .comparator();
    let sides = sides.map(|(scan, column)| Filtered::new(scan, column));
    if sides.iter().any(|side| side.dictionary.values().len() == 0) {
        return None;
    }
    let is_listed = sides
        .each_ref()
        .map(|side| side.dictionary.is_complete() && side.dictionary.codes() <= FEW_CODES);
    let mut overlap = Overlap {
        selectivity: 0.0,
        matched: [0.0; 2],
    };
    let mut reached = [0.0; 2];
    for (near, (own, other)) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])]
        .into_iter()
        .enumerate()
    {
        for (code, weight) in own.probes() {
            // An interval's values are taken to be like the stored one before it.
            let value = own
                .dictionary
                .value(own.dictionary.position_of(code).unwrap_or(0));
            let Some(mut found) = other
                .dictionary
                .locate(|stored| comparator.compare(stored, value))
                .code()
            else {
                continue;
            };
            if own.dictionary.is_interval(code)
                && other.dictionary.is_interval(found + 1)
                && other.dictionary.distinct_in(found + 1) > 0.0
            {
                found |= 1;
            }
            // As core does, take the fewer values to be among the more.
            let is_there = if other.dictionary.is_interval(found) {
                (other.dictionary.distinct() / own.dictionary.distinct()).min(1.0)
            } else {
                1.0
            };
            let (here, there) = (own.share(code), other.share(found));
            // Each side's probes find its own common values, so each counts a value by its part in it.
            let part = match is_listed {
                [true, _] => f64::from(near == 0),
                [_, true] => f64::from(near == 1),
                _ => here / (here + there).max(f64::MIN_POSITIVE),
            };
            overlap.selectivity += weight * is_there * there * part;
            overlap.matched[near] += weight * is_there * other.presence(found);
            reached[1 - near] +=
                weight / here.max(f64::MIN_POSITIVE) * own.presence(code) * is_there * there;
        }
    }
    // Matches that are too few for a side's own probes show in the other's.
    for side in (0..2).filter(|&side| !is_listed[side]) {
        if overlap.matched[side] < 3.0 / PROBES as f64 {
            overlap.matched[side] = reached[side].min(3.0 / PROBES as f64);
        }
    }
    // The probes may miss a small overlap, and a model misses newer values.
    let unseen = if is_listed.contains(&true) {
        0.0
    } else {
        0.25 / PROBES as f64
    };
    let most_values = sides
        .iter()
        .map(|side| side.dictionary.distinct())
        .fold(1.0, f64::max);
    overlap.selectivity = overlap.selectivity.max(unseen / most_values);
    Some(overlap)
}

/// Several equalities between two tables, by their joint counts, so that a column which implies
/// another is not counted twice. It serves for one equality between unlike types too.
pub fn of_counts(sides: [(&ScanEstimate, &[usize]); 2]) -> Overlap {
    let counts = sides.map(|(scan, columns)| scan.distinct_unfiltered(columns).max(1.0));
    let present = sides.map(|(scan, columns)| {
        let share = |&column: &usize| {
            scan.estimator.model().columns()[column].selectivity(&ValueRange::NOT_NULL.into())
        };
        columns.iter().map(share).fold(1.0, f64::min)
    });
    let matched = [(0, 1), (1, 0)].map(|(own, other)| {
        let scan = sides[other].0;
        let kept = 1.0
            - (1.0 - (scan.rel.rows() / scan.drift.rows.max(1.0)).min(1.0))
                .powf((scan.drift.rows / counts[other]).max(1.0));
        present[own] * kept * (counts[other] / counts[own]).min(1.0)
    });
    Overlap {
        selectivity: present[0] * present[1] / counts[0].max(counts[1]),
        matched,
    }
}
