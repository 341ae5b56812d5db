//! Generated tables of integers, and predicates with their true counts.

use std::cmp::Ordering;

use code_model::{
    Estimator, Kind, Lookup, Model, Options, Region, Source, TrainError, Unwatched, ValueRange,
    ValueSet,
};
use fastrand::Rng;

#[derive(Clone)]
pub struct Table {
    pub kinds: Vec<Kind>,
    pub rows: Vec<Vec<Option<u32>>>,
}

/// Big-endian, so that the bytes sort as the numbers do.
pub struct Row(Vec<Option<[u8; 4]>>);

impl code_model::Row for Row {
    fn value(&self, column: usize) -> Option<&[u8]> {
        self.0[column].as_ref().map(|bytes| &bytes[..])
    }
}

impl Source for Table {
    type Row<'r> = Row;

    fn kinds(&self) -> Vec<Kind> {
        self.kinds.clone()
    }

    fn compare(&self, _: usize, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }

    fn scan(
        &self,
        mut visit: impl FnMut(&Row) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let encode =
            |row: &Vec<Option<u32>>| Row(row.iter().map(|v| v.map(u32::to_be_bytes)).collect());
        self.rows.iter().try_for_each(|row| visit(&encode(row)))
    }
}

impl Table {
    pub fn of(rows: impl IntoIterator<Item = Vec<u32>>) -> Self {
        let rows: Vec<Vec<_>> = (rows
            .into_iter()
            .map(|row| row.into_iter().map(Some).collect()))
        .collect();
        let kinds = vec![Kind::Categorical; rows[0].len()];
        Self { kinds, rows }
    }

    /// Skewed columns with up to `domains` values, each mostly following an earlier one.
    pub fn generate(seed: u64, rows: usize, domains: &[u32]) -> Self {
        let mut random = Rng::with_seed(seed);
        let parents: Vec<usize> = (0..domains.len())
            .map(|c| random.usize(..c.max(1)))
            .collect();
        let kind = |&domain: &u32| {
            if domain > 50 {
                Kind::Continuous
            } else {
                Kind::Categorical
            }
        };
        let mut row = |_| {
            let mut row: Vec<Option<u32>> = Vec::new();
            for (column, &domain) in domains.iter().enumerate() {
                let skewed = (random.f64().powi(3) * f64::from(domain)) as u32;
                row.push(match row.get(parents[column]) {
                    _ if column % 3 == 2 && random.u8(..16) == 0 => None,
                    Some(Some(parent)) if random.u8(..8) > 0 => {
                        Some((parent * 7 + skewed / 4) % domain)
                    }
                    _ => Some(skewed),
                });
            }
            row
        };
        Self {
            kinds: domains.iter().map(kind).collect(),
            rows: (0..rows).map(&mut row).collect(),
        }
    }

    pub fn try_train(
        &self,
        options: &Options,
        earlier: Option<&Model>,
    ) -> Result<Vec<u8>, TrainError> {
        let table = code_model::encode(self, options, &Unwatched)?;
        let warm = earlier.and_then(|earlier| code_model::WarmStart::new(earlier, &table, self));
        Ok(code_model::train(table, options, warm.as_ref(), &Unwatched)?.to_bytes())
    }

    pub fn train(&self, options: &Options) -> Vec<u8> {
        self.try_train(options, None).unwrap()
    }

    pub fn count(&self, predicate: &Predicate) -> f64 {
        self.rows.iter().filter(|row| predicate.holds(row)).count() as f64
    }

    /// A conjunction of up to `filters` filters that some row passes.
    pub fn around_a_row(&self, random: &mut Rng, filters: usize) -> Predicate {
        let row = &self.rows[random.usize(..self.rows.len())];
        let mut columns: Vec<usize> = (0..row.len()).collect();
        random.shuffle(&mut columns);
        columns.truncate(random.usize(1..=filters));
        let filter = |column: usize| match (row[column], random.u8(..4)) {
            (None, _) => Predicate::Null(column),
            (Some(value), 0) => Predicate::Between(column, 0, value),
            (Some(value), 1) => Predicate::Between(column, value, value + random.u32(..500)),
            (Some(value), _) => Predicate::Between(column, value, value),
        };
        Predicate::All(columns.into_iter().map(filter).collect())
    }

    /// Sorted q-errors on seeded predicates.
    pub fn errors(&self, model: &Model, queries: usize) -> Vec<f64> {
        let mut random = Rng::with_seed(99);
        let error = |_| {
            let predicate = self.around_a_row(&mut random, 4);
            let (estimate, truth) = (
                estimate(model, &predicate).round().max(1.0),
                self.count(&predicate),
            );
            estimate.max(truth) / estimate.min(truth)
        };
        let mut errors: Vec<f64> = (0..queries).map(error).collect();
        errors.sort_by(f64::total_cmp);
        errors
    }

    pub fn p95(&self, bytes: &[u8]) -> f64 {
        self.errors(&Model::open(bytes).unwrap(), 200)[189]
    }
}

#[derive(Debug, Clone)]
pub enum Predicate {
    Null(usize),
    Between(usize, u32, u32),
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    /// True for a row on which the other is not, NULLs included.
    Other(Box<Predicate>),
}

impl Predicate {
    pub fn equals(values: &[(usize, u32)]) -> Self {
        Self::All(
            values
                .iter()
                .map(|&(column, value)| Self::Between(column, value, value))
                .collect(),
        )
    }

    pub fn holds(&self, row: &[Option<u32>]) -> bool {
        match self {
            Self::Null(column) => row[*column].is_none(),
            Self::Between(column, low, high) => {
                row[*column].is_some_and(|v| (*low..=*high).contains(&v))
            }
            Self::All(parts) => parts.iter().all(|part| part.holds(row)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(row)),
            Self::Other(inner) => !inner.holds(row),
        }
    }

    /// `None` if it has too many alternatives.
    pub fn region(&self, model: &Model) -> Option<Region> {
        let combine = |parts: &[Self], start: Region, join: fn(&mut Region, &Region) -> bool| {
            parts.iter().try_fold(start, |mut all, part| {
                join(&mut all, &part.region(model)?).then_some(all)
            })
        };
        match self {
            Self::Null(column) => Some(Region::column(*column, ValueRange::NULL.into())),
            Self::Between(column, low, high) => {
                let from = ValueSet::from(locate(model, *column, *low).at_least());
                Some(Region::column(
                    *column,
                    from.intersection(&locate(model, *column, *high).at_most().into()),
                ))
            }
            Self::All(parts) => combine(parts, Region::everything(), Region::and),
            Self::Any(parts) => combine(parts, Region::nothing(), Region::or),
            Self::Other(inner) => inner.region(model)?.complement(),
        }
    }
}

pub fn locate(model: &Model, column: usize, value: u32) -> ValueRange {
    let number = |bytes: &[u8]| f64::from(u32::from_be_bytes(bytes.try_into().unwrap()));
    match model.columns()[column].locate(|stored| stored.cmp(&value.to_be_bytes())) {
        Lookup::Stored(range) | Lookup::Absent(range) => range,
        Lookup::Interval { code, below, above } => {
            let (low, high) = (below.map_or(-1.0, number), above.map_or(1e10, number));
            ValueRange::inside(code, (f64::from(value) - low) / (high - low))
        }
    }
}

pub fn estimate(model: &Model, predicate: &Predicate) -> f64 {
    Estimator::new().selectivity(model, &predicate.region(model).unwrap()) * model.rows() as f64
}

pub fn q_error(estimate: f64, truth: f64) -> f64 {
    assert!(estimate.is_finite());
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    estimate.max(truth) / estimate.min(truth)
}

#[track_caller]
pub fn assert_close(actual: f64, expected: f64) {
    assert!(
        (actual - expected).abs() <= 1e-5 * expected.max(1.0),
        "{actual} is not {expected}"
    );
}
