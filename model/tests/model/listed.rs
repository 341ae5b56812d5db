//! A model that lists its rows counts them exactly.

use code_model::{Estimator, Model, Options, TrainError, Unwatched, ValueRange, Weights};
use fastrand::Rng;

use crate::support::{Predicate, Table, assert_close, estimate, locate};

fn listed(table: &Table) -> Vec<u8> {
    let model = code_model::list_rows(table, &Options::default(), &Unwatched);
    model.unwrap().to_bytes()
}

#[test]
fn estimates_and_weighted_spreads_are_exact() {
    for (seed, rows) in [(1, 1), (2, 70), (3, 9000)] {
        let table = Table::generate(seed, rows, &[5, 1_000_000, 40, 300, 3]);
        let bytes = listed(&table);
        let (model, mut random) = (Model::open(&bytes).unwrap(), Rng::with_seed(seed));
        for _ in 0..100 {
            let parts = (0..random.usize(1..3)).map(|_| table.around_a_row(&mut random, 4));
            let predicate = Predicate::Any(parts.collect());
            assert_close(estimate(&model, &predicate), table.count(&predicate));

            let [column, weighted] = [(); 2].map(|()| random.usize(..5));
            let bins = |column: usize| model.columns()[column].bins();
            let of_bin = Vec::from_iter((0..bins(weighted)).map(|_| random.f32()));
            let mut truth = vec![0.0; bins(column)];
            for row in table.rows.iter().filter(|row| predicate.holds(row)) {
                let bin = |column: usize| {
                    let value = row[column].map_or(ValueRange::NULL, |v| locate(&model, column, v));
                    model.columns()[column].first_bin(value)
                };
                truth[bin(column)] += f64::from(of_bin[bin(weighted)]);
            }
            let weights = [Weights {
                column: weighted,
                of_bin: &of_bin,
            }];
            let (region, mut shares) = (predicate.region(&model).unwrap(), Vec::new());
            Estimator::new().spread(&model, &region, &weights, column, &mut shares);
            for (share, truth) in shares.iter().zip(truth) {
                assert_close(share * rows as f64, truth);
            }
        }
    }
}

#[test]
fn too_many_rows_to_list_are_refused() {
    let table = Table::generate(1, 40_000, &[5, 5]);
    let result = code_model::list_rows(&table, &Options::default(), &Unwatched);
    assert!(matches!(result, Err(TrainError::TooSmall { .. })));
}
