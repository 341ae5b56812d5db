//! The groups of a relation, and what a bound on their sizes or on their rows' ranks keeps.
//!
//! Groups differ most in their size. So they are sorted into cohorts, by the class of a key or the bin
//! of a column that is grouped by, and each cohort has its own mean.

use std::cell::OnceCell;
use std::rc::Rc;

use code_model::{CLASSES, surviving_values};

use super::cohort::{Cohort, Counts, Measure};
use super::keys;
use crate::by_class::ByClass;
use crate::derivation::KeyRows;
use crate::join::Column;
use crate::relation::Relation;
use crate::tuning::{LEAST_GUESSED_GROUPS, LIKENESS_IN_CLASS, MAX_IMPLIED};

/// It is cheap to clone.
#[derive(Clone)]
pub struct Grouped {
    input: Relation,
    /// Those of the grouped expressions that are bare columns.
    pub(super) columns: Rc<[Column]>,
    pub(super) has_other_expressions: bool,
    groups: f64,
    measure: Measure,
    counts: Counts,
    cohorts: Rc<OnceCell<Cohorts>>,
}

struct Cohorts {
    all: Vec<Cohort>,
    /// One key or column has told nearly all the groups apart.
    are_known: bool,
}

impl Grouped {
    /// `keys` has `None` for each expression that is no bare column. It keeps everything, until it is
    /// [`Grouped::bounded`].
    pub fn new(input: Relation, keys: &[Option<Column>], groups: f64, measure: Measure) -> Self {
        Self {
            groups: groups.clamp(1.0, input.rows().whole()),
            input,
            columns: keys.iter().flatten().copied().collect(),
            has_other_expressions: keys.contains(&None),
            measure,
            counts: Counts::ALL,
            cohorts: Rc::default(),
        }
    }

    pub fn bounded(&self, counts: Counts) -> Self {
        Self {
            counts: self.counts.and(counts),
            ..self.clone()
        }
    }

    pub fn is_bounded(&self) -> bool {
        self.counts != Counts::ALL
    }

    pub(super) fn all_groups(&self) -> f64 {
        self.groups
    }

    /// The groups that are kept, or for ranks the rows.
    pub fn rows(&self) -> f64 {
        if !self.is_bounded() {
            return match self.measure {
                Measure::Size => self.groups,
                Measure::Rank => self.input.rows().whole(),
            };
        }
        let cohorts = self.cohorts.get_or_init(|| self.find_cohorts());
        let kept = (cohorts.all.iter()).map(|cohort| cohort.kept(self.measure, self.counts));
        let is_possible = self.counts.least <= self.counts.most.min(self.input.rows().whole());
        if cohorts.are_known || !is_possible {
            kept.sum()
        } else {
            kept.sum::<f64>().max(LEAST_GUESSED_GROUPS * self.groups)
        }
    }

    /// Up to a factor. `input` are the input's rows by a key that is grouped by.
    pub(super) fn by_class(&self, input: &KeyRows) -> ByClass {
        let mut cohorts = cohorts_of_classes(input);
        share_out(&mut cohorts, self.groups);
        let kept = |position: usize| cohorts[position].kept(self.measure, self.counts);
        ByClass::from_fn(kept(CLASSES), kept)
    }

    /// By the key or the column that tells most groups apart.
    fn find_cohorts(&self) -> Cohorts {
        let of_column = |&column: &Column| {
            let of_key = keys::keys_on(&self.input, column)
                .find_map(|key| keys::rows_by_class(&self.input, &key));
            (of_key.map(|rows| cohorts_of_classes(&rows)))
                .or_else(|| cohorts_of_bins(&self.input, column))
        };
        let finest = (self.columns.iter().filter_map(of_column))
            .max_by(|a, b| groups_in(a).total_cmp(&groups_in(b)));
        let are_known = self.groups == 1.0
            || (finest.as_ref()).is_some_and(|all| MAX_IMPLIED * groups_in(all) > self.groups);
        let mut all = finest.unwrap_or_else(|| {
            vec![Cohort {
                groups: 1.0,
                rows: self.input.rows().whole(),
                likeness: 1.0,
            }]
        });
        share_out(&mut all, self.groups);
        Cohorts { all, are_known }
    }
}

fn groups_in(cohorts: &[Cohort]) -> f64 {
    cohorts.iter().map(|cohort| cohort.groups).sum()
}

/// NULL's is the last.
fn cohorts_of_classes(input: &KeyRows) -> Vec<Cohort> {
    let cohort = |groups: f64, rows: f64| Cohort {
        groups,
        rows,
        likeness: LIKENESS_IN_CLASS,
    };
    let classes =
        (0..CLASSES).map(|class| cohort(input.keys.classes[class], input.rows.classes[class]));
    classes
        .chain([cohort(input.keys.null, input.rows.null)])
        .collect()
}

fn cohorts_of_bins(input: &Relation, column: Column) -> Option<Vec<Cohort>> {
    let filter = (input.filter_with(column)).filter(|filter| filter.derivation.is_none())?;
    let (scan, column) = (&filter.scan, filter.scan.usable_column(column.number)?);
    let partners = keys::partners(input, filter);
    let segment = Some(scan.busiest(&filter.region)).filter(|segment| segment.holds(&[column]))?;
    let spread = segment.spread(&filter.region, &Vec::from_iter(&partners), column);
    let (dictionary, scale) = (
        segment.dictionary(column),
        input.rows().whole() / spread.total(),
    );
    let cohort = |(bin, share): (usize, &f64)| {
        let (rows, all) = (
            scale * share,
            scan.rows() * dictionary.rows_in_bin(bin) as f64 / dictionary.rows() as f64,
        );
        let values = dictionary.distinct_in_bin(bin).max(1.0);
        Cohort {
            groups: surviving_values(values, all.max(values), (rows / all.max(1.0)).min(1.0))
                .min(rows),
            rows,
            likeness: 1.0,
        }
    };
    (scale.is_finite()).then(|| spread.shares.iter().enumerate().map(cohort).collect())
}

/// Makes the cohorts have so many groups in all. Further columns split the large groups most: each
/// cohort moves the same part of the way towards a group for every row.
fn share_out(cohorts: &mut [Cohort], groups: f64) {
    let present = groups_in(cohorts);
    // Within that, the difference is the error of two estimates.
    if groups < MAX_IMPLIED * present {
        return;
    }
    let rows: f64 = cohorts.iter().map(|cohort| cohort.rows).sum();
    let part = ((groups - present) / (rows - present).max(f64::MIN_POSITIVE)).min(1.0);
    for cohort in cohorts {
        cohort.groups += part * (cohort.rows - cohort.groups);
        cohort.likeness = 1.0;
    }
}
