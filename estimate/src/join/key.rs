//! One linked key of one filtered table, as a column of classes.

use std::cell::OnceCell;
use std::rc::Rc;

use code_model::{CLASSES, KeyClasses, KeyCounts, Model};
use smallvec::SmallVec;

use crate::by_class::ByClass;
use crate::derivation::KeyRows;
use crate::filter::Filter;
use crate::regions::Regions;
use crate::scan::Scan;
use crate::segment::{BinWeights, Segment};
use crate::table::{ColumnNumber, KeyColumn};
use crate::tuning::NEARLY_UNIQUE;

pub struct Key {
    pub filter: Rc<Filter>,
    /// The model's column of classes.
    pub column: usize,
    pub numbers: SmallVec<[ColumnNumber; 2]>,
    pub generation: i64,
    pub is_referenced: bool,
    /// For a subquery's column, whose rows are not those of the filter.
    pub derived: Option<Rc<KeyRows>>,
    table_rows: OnceCell<Box<ByClass>>,
    /// Of several segments together.
    counts: OnceCell<KeyCounts<'static>>,
}

/// Weights as a model takes them, which is as `f32`s of at most 1.
pub struct ScaledWeights {
    pub weights: BinWeights,
    /// What they were divided by.
    pub scale: f64,
}

/// Whether each bin of a key's column is one class, whose number is its one byte. Joins need that.
pub fn has_bin_for_each_class(model: &Model, column: usize) -> bool {
    let dictionary = &model.columns()[column];
    dictionary.is_complete()
        && !dictionary.is_binned()
        && dictionary.value_bytes().len() == dictionary.values().len()
        && model.key_counts(column).is_some()
}

impl Key {
    /// The table's keys that pass `is_wanted`, and that the query may use.
    pub fn all_of(
        filter: &Rc<Filter>,
        is_wanted: impl Fn(&[ColumnNumber]) -> bool,
    ) -> impl Iterator<Item = Self> {
        let scan = &filter.scan;
        let is_usable = move |key: &KeyColumn| {
            is_wanted(&key.numbers)
                && (scan.segments_of_model().iter())
                    .all(|segment| has_bin_for_each_class(segment.model(), key.column))
                && scan.is_joinable(key.column)
        };
        scan.table
            .keys()
            .into_iter()
            .filter(is_usable)
            .filter_map(|key| {
                Some(Self {
                    derived: match &filter.derivation {
                        Some(derivation) => {
                            Some(derivation.key_rows(key.numbers[0], key.generation)?)
                        }
                        None => None,
                    },
                    filter: filter.clone(),
                    column: key.column,
                    numbers: key.numbers,
                    generation: key.generation,
                    is_referenced: key.is_referenced,
                    table_rows: OnceCell::new(),
                    counts: OnceCell::new(),
                })
            })
    }

    pub fn scan(&self) -> &Scan {
        &self.filter.scan
    }

    /// Its table's place in the range table.
    pub fn table(&self) -> usize {
        self.scan().range_index
    }

    /// The classes tell of the referenced table, so the user must be able to count its rows too.
    pub fn may_know_target(&self) -> bool {
        self.is_referenced || self.scan().table.may_count_target(self.column)
    }

    /// Whether the two can be compared class by class, and the user may learn what that shows.
    pub fn shares_classes_with(&self, other: &Self) -> bool {
        self.generation == other.generation
            && (self.is_referenced
                || other.is_referenced
                || (self.may_know_target() && other.may_know_target()))
    }

    /// The distinct keys that it has today in a class.
    pub fn own_keys(&self) -> ByClass {
        if let Some(derived) = &self.derived {
            return derived.keys.clone();
        }
        let (trained, growth) = (&self.counts().own, self.growth_of_keys());
        ByClass::from_fn(0.0, |class| growth * f64::from(trained[class]))
    }

    /// The class of each bin but NULL's.
    fn classes<'s>(&self, segment: &'s Segment) -> impl Iterator<Item = usize> + use<'s> {
        segment
            .dictionary(self.column)
            .value_bytes()
            .iter()
            .copied()
            .map(usize::from)
    }

    /// The distinct keys in each class among the rows that the model holds.
    pub fn counts(&self) -> &KeyCounts<'_> {
        match self.scan().segments_of_model() {
            [only] if only.learned.share_in_use() == 1.0 => self.counts_in(only),
            _ => self.counts.get_or_init(|| self.counts_in_all_segments()),
        }
    }

    fn counts_in<'s>(&self, segment: &'s Segment) -> &'s KeyCounts<'s> {
        let counts = segment.model().key_counts(self.column);
        counts.expect("a usable key has them")
    }

    /// Each new referenced row brings a key. Other rows mostly refer to the same listed keys in every
    /// segment, and to different unlisted ones, which are the newer keys.
    fn counts_in_all_segments(&self) -> KeyCounts<'static> {
        let (mut own, mut of_others) = (vec![0.0_f32; CLASSES], vec![0.0_f32; CLASSES]);
        let mut most = vec![0.0_f32; CLASSES];
        for segment in self.scan().segments_of_model() {
            let (counts, in_use) = (
                self.counts_in(segment),
                segment.learned.share_in_use() as f32,
            );
            for class in 0..CLASSES {
                if self.is_referenced || KeyClasses::is_unlisted(class) {
                    own[class] += in_use * counts.own[class];
                } else {
                    own[class] = own[class].max(counts.own[class]);
                }
                of_others[class] = of_others[class].max(counts.all[class] - counts.own[class]);
                most[class] = most[class].max(counts.all[class]);
            }
        }
        let all = |class: usize| {
            if self.is_referenced {
                own[class] + of_others[class]
            } else {
                own[class].max(most[class])
            }
        };
        KeyCounts {
            all: (0..CLASSES).map(all).collect(),
            own: own.into(),
        }
    }

    /// Today's distinct keys in this table for each one at training. Only new referenced rows are
    /// sure to bring new keys.
    pub fn growth_of_keys(&self) -> f64 {
        if self.is_referenced {
            self.scan().growth()
        } else {
            1.0
        }
    }

    /// The weighted shares of the table's rows that lie in `region`, by class.
    pub fn spread(&self, region: &Regions, weights: &[&BinWeights]) -> ByClass {
        let mut by_class = ByClass::all(0.0);
        for segment in self.scan().segments() {
            let shares = segment.spread(region, weights, self.column).shares;
            if self.is_referenced
                && segment.is_sampled()
                && segment.share == 1.0
                && let Some(corrected) = self.corrected_for_sampling(segment, &shares)
            {
                by_class.add_scaled(&corrected, segment.weight);
            } else {
                for (class, share) in self.classes(segment).zip(&shares[1..]) {
                    by_class.classes[class] += segment.weight * share;
                }
            }
            by_class.null += segment.weight * shares[0];
        }
        by_class
    }

    /// A sample can miss a heavy key, which has a class to itself. But where each key is one row,
    /// the key counts give each class's rows, and the sample need only give the share that passes.
    fn corrected_for_sampling(&self, segment: &Segment, shares: &[f64]) -> Option<ByClass> {
        let (model, keys) = (segment.model(), &self.counts_in(segment).own);
        let all_keys: f64 = keys.iter().copied().map(f64::from).sum();
        if all_keys < NEARLY_UNIQUE * model.table_rows() as f64 {
            return None;
        }
        let (mut sampled, mut passing) = ([0.0; CLASSES], [0.0; CLASSES]);
        for (class, bin) in self.classes(segment).zip(1..) {
            sampled[class] = segment.dictionary(self.column).rows_in_bin(bin) as f64;
            passing[class] = shares[bin] * model.rows() as f64;
        }
        // Each class gets one more row, an average one, so that none is empty.
        let mean: f64 = shares.iter().sum();
        Some(ByClass::from_fn(0.0, |class| {
            (passing[class] + mean) / (sampled[class] + 1.0) * f64::from(keys[class]) / all_keys
        }))
    }

    /// The table's rows by class, whatever its filter.
    pub fn table_rows(&self) -> &ByClass {
        if let Some(derived) = &self.derived {
            return &derived.rows;
        }
        self.table_rows.get_or_init(|| {
            let mut rows = self.spread(&Regions::everything(), &[]);
            rows.scale(self.scan().rows());
            Box::new(rows)
        })
    }

    /// Rows that the model cannot place are average ones, by class and up to a factor. If it has
    /// found that a policy leaves none, they are spread as the keys are: the table's rows would
    /// show which keys the hidden ones have.
    pub fn average_rows(&self) -> ByClass {
        if self.filter.clauses.has_modelled() && !self.scan().table.may_read(self.column) {
            let keys = &self.counts().all;
            return ByClass::from_fn(0.0, |class| keys[class].into());
        }
        self.table_rows().clone()
    }

    pub fn to_bins(&self, weights: &ByClass) -> ScaledWeights {
        let of_bins = |segment| {
            std::iter::once(weights.null)
                .chain(self.classes(segment).map(|class| weights.classes[class]))
        };
        let segments = self.scan().segments().iter();
        let scale = (segments.clone().flat_map(of_bins)).fold(f64::MIN_POSITIVE, f64::max);
        let scaled = |segment| {
            of_bins(segment)
                .map(|weight| (weight / scale) as f32)
                .collect()
        };
        ScaledWeights {
            weights: BinWeights {
                column: self.column,
                of_segments: segments.map(scaled).collect(),
            },
            scale,
        }
    }
}
