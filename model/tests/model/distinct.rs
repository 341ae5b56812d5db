//! Counts of distinct combinations.

use code_model::{Estimator, Model, Options, Region, Weights};
use fastrand::Rng;
use rustc_hash::FxHashSet;

use crate::properties::case;
use crate::support::{Predicate, Table, locate, q_error};

fn true_count(table: &Table, predicate: &Predicate, columns: &[usize]) -> f64 {
    let rows = table.rows.iter().filter(|row| predicate.holds(row));
    let combinations = rows.map(|row| Vec::from_iter(columns.iter().map(|&column| row[column])));
    FxHashSet::from_iter(combinations).len() as f64
}

fn some_columns(table: &Table, random: &mut Rng) -> Vec<usize> {
    let mut columns = Vec::from_iter(0..table.kinds.len());
    random.shuffle(&mut columns);
    columns.truncate(random.usize(1..=3));
    columns
}

#[test]
fn a_count_is_bounded_and_ignores_the_order_of_its_columns() {
    let mut estimator = Estimator::new();
    for seed in 0..24 {
        let ((table, options), mut random) = (case(seed), Rng::with_seed(seed));
        let bytes = table.train(&options);
        let model = Model::open(&bytes).unwrap();
        for _ in 0..30 {
            let region = table.around_a_row(&mut random, 2).region(&model).unwrap();
            let mut columns = some_columns(&table, &mut random);
            let rows = estimator.selectivity(&model, &region) * model.rows() as f64;
            let count = estimator.distinct(&model, &region, None, &columns);
            assert!(
                (0.0..=1.001 * rows.max(1.0)).contains(&count),
                "{seed}: {count} of {rows}"
            );
            columns.reverse();
            columns.push(columns[0]);
            assert_eq!(estimator.distinct(&model, &region, None, &columns), count);
        }
        assert!(estimator.distinct(&model, &Region::nothing(), None, &[0]) <= 1.0);
    }
}

#[test]
fn counts_are_near_the_truth() {
    let mut estimator = Estimator::new();
    for seed in 0..3 {
        let table = Table::generate(seed, 60_000, &[6, 300, 40, 9000, 3, 25]);
        let (bytes, mut random) = (table.train(&Options::default()), Rng::with_seed(seed));
        let model = Model::open(&bytes).unwrap();
        let error = |round| {
            let predicate = match round % 3 {
                0 => Predicate::All(Vec::new()),
                _ => table.around_a_row(&mut random, 2),
            };
            let columns = some_columns(&table, &mut random);
            let region = predicate.region(&model).unwrap();
            q_error(
                estimator.distinct(&model, &region, None, &columns),
                true_count(&table, &predicate, &columns),
            )
        };
        let mut errors: Vec<f64> = (0..100).map(error).collect();
        errors.sort_by(f64::total_cmp);
        let (median, p95) = (errors[50], errors[94]);
        assert!(median < 1.15 && p95 < 2.5, "{seed}: {median}, {p95}");
    }
}

#[test]
fn an_implied_column_adds_nothing_and_null_is_a_value() {
    let mut table = Table::of((0..50_000).map(|i| vec![i % 500, i % 500 / 10, i / 500 % 4]));
    (table.rows.iter_mut()).for_each(|row| row[1] = row[1].filter(|&value| value >= 10));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    for (columns, truth) in [(&[1][..], 41.0), (&[0, 1], 500.0), (&[1, 2], 164.0)] {
        let count = Estimator::new().distinct(&model, &Region::everything(), None, columns);
        assert!(q_error(count, truth) < 1.05, "{columns:?}: {count}");
    }
}

#[test]
fn rows_that_do_not_survive_are_not_counted() {
    let table = Table::of((0..50_000).map(|i| vec![i % 500, i % 500 / 10]));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    let mut of_bin = vec![0.0; model.columns()[1].bins()];
    for value in 0..5 {
        of_bin[model.columns()[1].first_bin(locate(&model, 1, value))] = 1.0;
    }
    let survival = Some(Weights {
        column: 1,
        of_bin: &of_bin,
    });
    let count = Estimator::new().distinct(&model, &Region::everything(), survival, &[0]);
    assert!(q_error(count, 50.0) < 1.15, "{count}");
}
