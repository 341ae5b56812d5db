//! One key of one scanned table, as a column of classes.

use std::cell::OnceCell;
use std::rc::Rc;

use code_model::{CLASSES, Dictionary, KeyCounts, Region, Weights};
use smallvec::SmallVec;

use super::by_class::ByClass;
use crate::estimate::scan::ScanEstimate;
use crate::pg::Attno;

const NEARLY_UNIQUE: f64 = 0.8;

pub struct Port {
    pub scan: Rc<ScanEstimate>,
    pub column: usize,
    /// The key's columns in the scanned table.
    pub numbers: SmallVec<[Attno; 2]>,
    pub generation: i64,
    pub is_referenced: bool,
    all_rows: OnceCell<Box<ByClass>>,
}

impl Port {
    /// Those that the query may use.
    pub fn all_of(scan: &Rc<ScanEstimate>) -> impl Iterator<Item = Self> {
        let binding = &scan.estimator.binding;
        binding
            .loaded
            .derived()
            .filter_map(move |(column, derived)| {
                let (class, dictionary) = (
                    derived.key_class()?,
                    &scan.estimator.model().columns()[column],
                );
                let is_whole = dictionary.is_complete()
                    && !dictionary.is_binned()
                    && dictionary.value_bytes().len() == dictionary.values().len()
                    && scan.estimator.model().key_counts(column).is_some();
                let numbers: SmallVec<_> = binding.numbers(column).collect();
                (is_whole && numbers.len() == derived.inputs.len() && scan.is_usable(column)).then(
                    || Self {
                        scan: scan.clone(),
                        column,
                        numbers,
                        generation: class.generation,
                        is_referenced: class.is_referenced,
                        all_rows: OnceCell::new(),
                    },
                )
            })
    }

    /// The classes tell of the referenced table, so the user must be able to count its rows too.
    pub fn may_know_target(&self) -> bool {
        let target = self.scan.estimator.binding.loaded.columns[self.column]
            .derived()
            .and_then(|derived| derived.target.as_ref());
        self.is_referenced
            || target.is_some_and(|(table, columns)| {
                self.scan.estimator.access.extends_to(*table, columns)
            })
    }

    fn dictionary(&self) -> &Dictionary<'_> {
        &self.scan.estimator.model().columns()[self.column]
    }

    /// For each bin but NULL's.
    fn classes(&self) -> impl Iterator<Item = usize> {
        let dictionary = self.dictionary();
        dictionary.value_bytes().iter().copied().map(usize::from)
    }

    pub fn counts(&self) -> &KeyCounts<'_> {
        self.scan
            .estimator
            .model()
            .key_counts(self.column)
            .expect("a port has them")
    }

    /// The table's rows now for each one at training.
    pub fn growth(&self) -> f64 {
        self.scan.drift.rows
            / (self.scan.estimator.model().table_rows() as f64 * self.scan.estimator.share())
                .max(1.0)
    }

    /// The shares of the scanned rows that lie in `region`, by class and weighted.
    pub fn spread(&self, region: &Region, weights: &[Weights]) -> ByClass {
        let (shares, _) = self.scan.estimator.spread(region, weights, self.column);
        let mut by_class = ByClass {
            classes: [0.0; CLASSES],
            null: shares[0],
        };
        self.classes()
            .zip(&shares[1..])
            .for_each(|(class, share)| by_class.classes[class] = *share);
        self.restore_classes(&mut by_class);
        by_class
    }

    /// Where each key is one row, a sampled model knows each class's rows better than its sample does.
    fn restore_classes(&self, shares: &mut ByClass) {
        let (model, keys) = (self.scan.estimator.model(), &self.counts().own);
        if model.scale() == 1.0 || !self.is_referenced || self.scan.estimator.share() < 1.0 {
            return;
        }
        let (rows, mean) = (
            keys.iter().copied().map(f64::from).sum::<f64>(),
            shares.total(),
        );
        if rows < NEARLY_UNIQUE * model.table_rows() as f64 {
            return;
        }
        let mut sampled = [0.0; CLASSES];
        (self.classes().zip(1..))
            .for_each(|(class, bin)| sampled[class] = self.dictionary().rows_in_bin(bin) as f64);
        // Each class gets one more row, an average one.
        *shares = ByClass::from_fn(shares.null, |class| {
            let passing =
                (shares.classes[class] * model.rows() as f64 + mean) / (sampled[class] + 1.0);
            passing * f64::from(keys[class]) / rows
        });
    }

    /// The table's rows by class, whatever the scan's clauses.
    pub fn all_rows(&self) -> &ByClass {
        self.all_rows.get_or_init(|| {
            let mut rows = self.spread(&Region::everything(), &[]);
            rows.scale(self.scan.drift.rows);
            Box::new(rows)
        })
    }

    /// The weights as a model takes them, and what they were divided by to fit an `f32`.
    pub fn to_bins(&self, weights: &ByClass) -> (Vec<f32>, f64) {
        let of_bins = || {
            std::iter::once(weights.null).chain(self.classes().map(|class| weights.classes[class]))
        };
        let scale = of_bins().fold(f64::MIN_POSITIVE, f64::max);
        (
            of_bins().map(|weight| (weight / scale) as f32).collect(),
            scale,
        )
    }
}
