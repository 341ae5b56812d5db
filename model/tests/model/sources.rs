//! What a source may give beside its blocks' columns: side columns, tallies, and only some pages.

use std::cmp::Ordering;

use code_model::{Drawn, Estimator, Kind, Model, Options, Region, Source, TrainError, Unwatched};
use fastrand::Rng;

use crate::support::{Predicate, Table, assert_close, estimate, q_error};

const PAGE_ROWS: usize = 100;

pub struct PagedRow {
    values: Vec<Option<[u8; 4]>>,
    items: Vec<u64>,
    page: u32,
}

impl code_model::Row for PagedRow {
    fn value(&self, column: usize) -> Option<&[u8]> {
        self.values[column].as_ref().map(|bytes| &bytes[..])
    }

    fn items(&self, _: usize) -> &[u64] {
        &self.items
    }

    fn page(&self) -> u32 {
        self.page
    }
}

/// One of a table's pages in each `stride`. With `items`, it has one tally.
pub struct Paged<'a> {
    pub table: &'a Table,
    pub stride: usize,
    pub items: Option<fn(u64) -> Vec<u64>>,
}

impl Source for Paged<'_> {
    type Row<'r> = PagedRow;

    fn kinds(&self) -> Vec<Kind> {
        self.table.kinds.clone()
    }

    fn compare(&self, _: usize, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }

    fn tallies(&self) -> usize {
        self.items.iter().count()
    }

    fn drawn(&self) -> Option<Drawn> {
        (self.stride > 1).then_some(Drawn {
            scale: self.stride as f64,
            thinning: 1.0,
        })
    }

    fn scan(
        &self,
        mut visit: impl FnMut(&PagedRow) -> Result<(), TrainError>,
    ) -> Result<(), TrainError> {
        let rows = self.table.rows.iter().enumerate();
        rows.filter(|(index, _)| (index / PAGE_ROWS).is_multiple_of(self.stride))
            .try_for_each(|(index, row)| {
                visit(&PagedRow {
                    values: row.iter().map(|v| v.map(u32::to_be_bytes)).collect(),
                    items: self.items.map_or_else(Vec::new, |of| of(index as u64)),
                    page: (index / PAGE_ROWS) as u32,
                })
            })
    }
}

impl Paged<'_> {
    pub fn train(&self, options: &Options) -> Model<'static> {
        let table = code_model::encode(self, options, &Unwatched).unwrap();
        code_model::train(table, options, None, &Unwatched).unwrap()
    }
}

pub fn with_side_columns(side_columns: usize) -> Options {
    Options {
        side_columns,
        ..Options::default()
    }
}

#[test]
fn side_columns_are_in_no_block_yet_go_with_the_others() {
    for seed in 0..3 {
        let table = Table::generate(seed, 50_000, &[6, 30, 40, 12, 20]);
        let bytes = table.train(&with_side_columns(2));
        let model = Model::open(&bytes).unwrap();
        assert!((0..5).all(|column| model.is_side(column) == (column >= 3)));
        assert!(!model.blocks().is_empty());
        for block in model.blocks() {
            assert!(block.columns().iter().all(|&column| column < 3));
        }
        for value in 0..12 {
            let alone = Predicate::equals(&[(3, value)]);
            assert_close(estimate(&model, &alone), table.count(&alone));
        }
        let errors = table.errors(&model, 200);
        let (median, p95) = (errors[100], errors[189]);
        assert!(median < 1.1 && p95 < 2.0, "{seed}: {median}, {p95}");
    }
}

#[test]
fn chances_are_independent_of_columns_and_of_each_other() {
    let table = Table::generate(1, 5000, &[6, 30, 40]);
    let (bytes, mut random) = (table.train(&Options::default()), Rng::with_seed(0));
    let model = Model::open(&bytes).unwrap();
    let rows = |region: &Region| 5000.0 * Estimator::new().selectivity(&model, region);
    let combined = |a: &Region, join: fn(&mut Region, &Region) -> bool, b: &Region| {
        let mut region = a.clone();
        assert!(join(&mut region, b));
        rows(&region) / 5000.0
    };
    let near = |actual: f64, expected: f64| assert!((actual - expected).abs() < 1e-4);
    for _ in 0..50 {
        let (p, q) = (random.f64(), random.f64());
        let (first, second) = (Region::chance(0, p), Region::chance(u32::MAX, q));
        let filter = table.around_a_row(&mut random, 2).region(&model).unwrap();
        near(
            combined(&filter, Region::and, &first),
            p * rows(&filter) / 5000.0,
        );
        near(combined(&first, Region::and, &first), p);
        near(combined(&first, Region::and, &second), p * q);
        near(combined(&first, Region::or, &second), p + q - p * q);
        let others = first.complement().unwrap();
        near(combined(&others, Region::and, &first), 0.0);
        near(combined(&others, Region::or, &first), 1.0);
    }
    assert_eq!(Region::chance(0, 1.5), Region::everything());
    for share in [0.0, -1.0, f64::NAN] {
        assert!(Region::chance(0, share).is_nothing());
    }
}

pub fn item(number: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes())
}

/// Each small number that divides `row`, and one item that no other row has.
pub fn divisors(row: u64) -> Vec<u64> {
    let divisors = (1..=50).filter(|&divisor| row.is_multiple_of(divisor));
    divisors.chain([1000 + row]).map(item).collect()
}

#[test]
fn a_tally_knows_common_items_and_takes_others_for_rare() {
    let table = Table::generate(2, 100_000, &[6, 30]);
    for stride in [1, 7] {
        let source = Paged {
            table: &table,
            stride,
            items: Some(divisors),
        };
        let bytes = source.train(&Options::default()).to_bytes();
        let model = Model::open(&bytes).unwrap();
        assert_eq!(model.tallies(), 1);
        let rows = |number| 100_000.0 * model.share_holding(0, item(number));
        let is_drawn = |row: &u64| (*row as usize / PAGE_ROWS).is_multiple_of(stride);
        let drawn = Vec::from_iter((0..100_000).filter(is_drawn));
        for divisor in 1..=50 {
            let holding = drawn.iter().filter(|row| row.is_multiple_of(divisor));
            let share = holding.count() as f64 / drawn.len() as f64;
            let error = q_error(rows(divisor), 100_000.0 * share);
            assert!(error < 1.01, "{stride}, {divisor}: {error}");
        }
        for rare in (1000..200_000).step_by(997) {
            assert!(rows(rare) < 3.0 * stride as f64, "{stride}, {rare}");
        }
    }
}

#[test]
fn drawn_pages_stand_for_the_table() {
    let mut random = Rng::with_seed(3);
    // An id, a value for each page, a scattered one, and one of few values.
    let row = |id| vec![id, id / PAGE_ROWS as u32, random.u32(..30_000), id % 20];
    let mut table = Table::of((0..200_000).map(row));
    table.kinds[..3].fill(Kind::Continuous);
    let source = Paged {
        table: &table,
        stride: 10,
        items: None,
    };
    let bytes = source.train(&Options::default()).to_bytes();
    let model = Model::open(&bytes).unwrap();
    assert_eq!((model.rows(), model.table_rows()), (20_000, 200_000));
    assert_close(model.scale(), 10.0);
    for (column, truth) in [200_000.0, 2000.0, 30_000.0, 20.0].into_iter().enumerate() {
        let count = Estimator::new().distinct(&model, &Region::everything(), None, &[column]);
        assert!(q_error(count, truth) < 1.3, "{column}: {count}");
    }
    let predicate = Predicate::All(vec![
        Predicate::Between(0, 50_000, 119_999),
        Predicate::Between(3, 0, 4),
    ]);
    let rows = model.scale() * estimate(&model, &predicate);
    assert!(q_error(rows, table.count(&predicate)) < 1.1, "{rows}");
}
