//! Equalities along no link.

use code_model::{Dictionary, chance_of_any};

use crate::changed_rows;
use crate::filter::Filter;
use crate::segment::Segment;
use crate::table::Comparator;
use crate::tuning::{FEW_CODES, LOOKUPS, MIN_MATCHED_LOOKUPS, UNSEEN_LOOKUPS};

/// What some equalities do to the two sides of a join. Arrays hold the left side first.
#[derive(Debug, Clone, Copy)]
pub struct Overlap {
    /// The share of all pairs of rows that pass.
    pub selectivity: f64,
    /// For each side, the share of its rows that have a match.
    pub matched: [f64; 2],
}

/// One of a side's codes, which stands for a share of its rows.
struct Lookup {
    code: usize,
    share: f64,
}

/// One column of one segment, under its table's filter.
struct FilteredColumn<'a> {
    dictionary: &'a Dictionary<'a>,
    /// For each bin, the share of the filter's rows that one of its trained rows stands for.
    /// `None` if that is the same for all.
    share_per_row: Option<Vec<f64>>,
    filtered_rows: f64,
    /// Of all the filter's rows, those in this segment.
    part: f64,
    /// The table's rows for each row that training read.
    scale: f64,
}

impl<'a> FilteredColumn<'a> {
    /// For each segment that has rows which pass. If none has, the main one's stand in.
    fn all_of(filter: &'a Filter, column: usize) -> Vec<Self> {
        let segments = (filter.scan.segments().iter()).filter(|segment| segment.holds(&[column]));
        let mut all = Vec::from_iter(segments.map(|segment| Self::new(filter, segment, column)));
        let total: f64 = all.iter().map(|own| own.part).sum();
        if total > 0.0 {
            all.retain(|own| own.part > 0.0);
        } else {
            all.truncate(1);
        }
        for own in &mut all {
            own.part = if total > 0.0 { own.part / total } else { 1.0 };
            own.filtered_rows *= own.part;
        }
        all
    }

    /// Its `part` is of the table's rows.
    fn new(filter: &Filter, segment: &'a Segment, column: usize) -> Self {
        let dictionary = segment.dictionary(column);
        let (mut share_per_row, mut total) = (None, 1.0);
        if filter.clauses.has_modelled() || segment.share < 1.0 {
            let spread = segment.spread(&filter.region, &[], column);
            total = spread.total();
            let of_bin = |(bin, share): (usize, &f64)| {
                share / total / dictionary.rows_in_bin(bin).max(1) as f64
            };
            share_per_row =
                (total > 0.0).then(|| spread.shares.iter().enumerate().map(of_bin).collect());
        }
        Self {
            dictionary,
            share_per_row,
            filtered_rows: filter.whole_rows(),
            part: segment.weight * total,
            scale: filter.scan.rows() * segment.weight / segment.rows_read(),
        }
    }

    /// Whether every one of its values is looked up.
    fn is_listed(&self) -> bool {
        self.dictionary.is_complete() && self.dictionary.codes() <= FEW_CODES
    }

    fn share_per_row(&self, bin: usize) -> f64 {
        self.share_per_row
            .as_ref()
            .map_or(1.0 / self.dictionary.rows() as f64, |shares| shares[bin])
    }

    fn rows_per_value(&self, code: usize) -> f64 {
        self.dictionary.rows_in(code..code + 1) as f64 / self.dictionary.distinct_in(code).max(1.0)
    }

    /// The share of the filter's rows that have one value of the code.
    fn share(&self, code: usize) -> f64 {
        self.share_per_row(self.dictionary.bin_of(code)) * self.rows_per_value(code)
    }

    /// The chance that some row with one value of the code passes the filter.
    fn presence(&self, code: usize) -> f64 {
        let rows = (self.rows_per_value(code) * self.scale).max(1.0);
        chance_of_any(
            (self.share(code) * self.filtered_rows / rows).min(1.0),
            rows,
        )
    }

    /// All the codes if they are few, or else those at evenly spaced rows of the filter.
    fn lookups(&self) -> Vec<Lookup> {
        let dictionary = self.dictionary;
        if dictionary.codes() <= FEW_CODES {
            let lookup = |code| Lookup {
                code,
                share: self.share(code) * dictionary.distinct_in(code),
            };
            return (1..dictionary.codes())
                .map(lookup)
                .filter(|lookup| lookup.share > 0.0)
                .collect();
        }
        let share_of_bin =
            |bin: usize| dictionary.rows_in_bin(bin) as f64 * self.share_per_row(bin);
        let step = (1.0 - share_of_bin(0)) / LOOKUPS as f64;
        let (mut lookups, mut until_next) = (Vec::new(), step / 2.0);
        // All rows are NULL, up to rounding.
        if step <= f64::EPSILON {
            return lookups;
        }
        let rows_with_value = dictionary.rows_in(1..dictionary.codes()) as f64;
        for bin in 1..dictionary.bins() {
            let share = share_of_bin(bin);
            while until_next < share && lookups.len() < LOOKUPS {
                let rows_before = dictionary.rows_in(1..dictionary.codes_in_bin(bin).start) as f64;
                let row = rows_before + until_next / share * dictionary.rows_in_bin(bin) as f64;
                lookups.push(Lookup {
                    code: dictionary.code_at(row / rows_with_value),
                    share: step,
                });
                until_next += step;
            }
            until_next -= share;
        }
        lookups
    }

    /// This column's code for a value like the one that `code` stands for in `other`.
    fn code_for(&self, other: &Self, code: usize, compare: &mut Comparator) -> Option<usize> {
        // An interval's values are taken to be like the stored one before it.
        let value = other.dictionary.value_for(code)?;
        let found = self
            .dictionary
            .locate(|stored| compare(stored, value))
            .code()?;
        let next = found + 1;
        if other.dictionary.is_interval(code)
            && self.dictionary.is_interval(next)
            && self.dictionary.distinct_in(next) > 0.0
        {
            return Some(found | 1);
        }
        Some(found)
    }
}

/// `a = b`, by the two columns' values if they can be compared, and else by their distinct counts.
pub fn of_one_equality(sides: [(&Filter, usize); 2], compare: Option<Comparator>) -> Overlap {
    let by_counts = || {
        let [(left, left_column), (right, right_column)] = sides;
        of_counts([(left, &[left_column]), (right, &[right_column])])
    };
    let compare = compare.filter(|_| !sides.iter().any(|(filter, _)| filter.is_grouped()));
    let Some(known) = compare.and_then(|compare| of_values(sides, compare)) else {
        return by_counts();
    };
    let [left, right] = sides
        .map(|(filter, column)| changed_rows::share_with_unlisted_values(&filter.scan, column));
    let unlisted = left.max(right);
    if unlisted == 0.0 {
        return known;
    }
    let floor = by_counts();
    Overlap {
        selectivity: known.selectivity.max(unlisted * floor.selectivity),
        matched: [0, 1].map(|side| known.matched[side].max(unlisted * floor.matched[side])),
    }
}

/// Adds up what each segment of one side shares with each of the other. `None` if a side stores no
/// values.
fn of_values(sides: [(&Filter, usize); 2], mut compare: Comparator) -> Option<Overlap> {
    let mut sides = sides.map(|(filter, column)| FilteredColumn::all_of(filter, column));
    for side in &mut sides {
        side.retain(|segment| segment.dictionary.values().len() > 0);
    }
    let mut overlap = Overlap {
        selectivity: 0.0,
        matched: [0.0; 2],
    };
    let mut matched = sides.each_ref().map(|side| vec![0.0; side.len()]);
    for (left_position, left) in sides[0].iter().enumerate() {
        for (right_position, right) in sides[1].iter().enumerate() {
            let own = of_two_segments([left, right], &mut compare);
            overlap.selectivity += left.part * right.part * own.selectivity;
            matched[0][left_position] += own.matched[0];
            matched[1][right_position] += own.matched[1];
        }
    }
    for side in [0, 1] {
        for (segment, matched) in sides[side].iter().zip(&matched[side]) {
            overlap.matched[side] += segment.part * f64::min(*matched, 1.0);
        }
    }
    sides.iter().all(|side| !side.is_empty()).then_some(overlap)
}

/// Looks some of each side's values up in the other.
fn of_two_segments(sides: [&FilteredColumn; 2], compare: &mut Comparator) -> Overlap {
    // If one side's values are all looked up, that alone gives the selectivity.
    let listed = sides.iter().position(|side| side.is_listed());
    let mut overlap = Overlap {
        selectivity: 0.0,
        matched: [0.0; 2],
    };
    let mut matched_by_others_lookups = [0.0; 2];
    for (near, far) in [(0, 1), (1, 0)] {
        let (from, to) = (sides[near], sides[far]);
        for Lookup { code, share } in from.lookups() {
            let Some(found) = to.code_for(from, code, compare) else {
                continue;
            };
            // As PostgreSQL does, take the fewer values to be among the more.
            let mut chance = 1.0;
            if to.dictionary.is_interval(found) {
                chance = (to.dictionary.distinct() / from.dictionary.distinct()).min(1.0);
            }
            let (here, there) = (from.share(code), to.share(found));
            // Each side's lookups find its own common values, so each counts a value by its part in
            // it.
            let part = listed.map_or(here / (here + there).max(f64::MIN_POSITIVE), |listed| {
                f64::from(listed == near)
            });
            overlap.selectivity += share * chance * there * part;
            overlap.matched[near] += share * chance * to.presence(found);
            let values = share / here.max(f64::MIN_POSITIVE);
            matched_by_others_lookups[far] += values * from.presence(code) * chance * there;
        }
    }
    // Matches that are too few for a side's own lookups show in the other's.
    let least_measurable = MIN_MATCHED_LOOKUPS / LOOKUPS as f64;
    for (side, column) in sides.iter().enumerate() {
        if !column.is_listed() && overlap.matched[side] < least_measurable {
            overlap.matched[side] = matched_by_others_lookups[side].min(least_measurable);
        }
    }
    if listed.is_none() {
        let most_values = sides
            .iter()
            .map(|side| side.dictionary.distinct())
            .fold(1.0, f64::max);
        overlap.selectivity = overlap
            .selectivity
            .max(UNSEEN_LOOKUPS / LOOKUPS as f64 / most_values);
    }
    overlap
}

/// Several equalities between two tables, by each side's joint count of distinct values, so that a
/// column which implies another is not counted twice.
pub fn of_counts(sides: [(&Filter, &[usize]); 2]) -> Overlap {
    let counts = sides.map(|(filter, columns)| filter.scan.distinct_in_all(columns).max(1.0));
    let not_null = sides.map(|(filter, columns)| {
        let share = |&column: &usize| 1.0 - filter.scan.null_fraction(column);
        columns.iter().map(share).fold(1.0, f64::min)
    });
    let matched = [(0, 1), (1, 0)].map(|(near, far)| {
        let (other, _) = sides[far];
        let passing = (other.whole_rows() / other.scan.rows().max(1.0)).min(1.0);
        let kept = if other.is_grouped() {
            (other.whole_rows() / counts[far]).min(1.0)
        } else {
            chance_of_any(passing, other.scan.rows() / counts[far])
        };
        not_null[near] * kept * (counts[far] / counts[near]).min(1.0)
    });
    Overlap {
        selectivity: not_null[0] * not_null[1] / counts[0].max(counts[1]),
        matched,
    }
}
