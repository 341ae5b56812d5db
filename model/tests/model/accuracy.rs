//! Floors on accuracy, on generated tables.

use code_model::{Kind, Method, Model, Options};
use fastrand::Rng;

use crate::support::{Predicate, Table, assert_close, estimate};

const DOMAINS: [u32; 6] = [8, 2000, 40, 300, 3, 25];

#[test]
fn the_automatic_design_is_nearly_exact() {
    let table = Table::generate(1, 100_000, &DOMAINS);
    assert!(table.p95(&table.train(&Options::default())) < 1.15);
}

#[test]
fn both_solvers_beat_independence_and_gain_from_rank() {
    let table = Table::generate(2, 20_000, &[8, 12, 10, 6]);
    for method in [Method::Split, Method::Als] {
        let fit = |rank| {
            let blocks = Some(vec![vec![0, 1, 2, 3]]);
            let bytes = table.train(&Options {
                blocks,
                rank: Some(rank),
                method,
                ..Options::default()
            });
            (
                table.p95(&bytes),
                Model::open(&bytes).unwrap().blocks()[0].fit_error(),
            )
        };
        let [independent, low, high] = [1, 16, 128].map(fit);
        assert!(
            high.0 < 1.6 && 3.0 * high.0 < independent.0,
            "{method:?}: {high:?}, {independent:?}"
        );
        assert!(high.1 < low.1 && low.1 < independent.1);
    }
}

#[test]
fn als_lowers_the_squared_error_of_its_start() {
    let table = Table::generate(3, 20_000, &[8, 12, 10]);
    let squared_error = |method| {
        let blocks = Some(vec![vec![0, 1, 2]]);
        let bytes = table.train(&Options {
            blocks,
            rank: Some(8),
            method,
            ..Options::default()
        });
        let model = Model::open(&bytes).unwrap();
        let cell = |i: u32| Predicate::equals(&[(0, i % 8), (1, i / 8 % 12), (2, i / 96)]);
        (0..960)
            .map(|i| (estimate(&model, &cell(i)) - table.count(&cell(i))).powi(2))
            .sum::<f64>()
    };
    assert!(squared_error(Method::Als) < 0.7 * squared_error(Method::Split));
}

#[test]
fn a_warm_start_is_as_accurate_as_full_training() {
    let table = Table::generate(4, 60_000, &DOMAINS);
    let most = Table {
        rows: table.rows[..54_000].to_vec(),
        ..table.clone()
    };
    let als = Options {
        method: Method::Als,
        rank: Some(48),
        block_size: Some(5),
        cover: Some(2),
        ..Options::default()
    };
    for options in [Options::default(), als] {
        let before = most.train(&options);
        let warm = table
            .try_train(&options, Some(&Model::open(&before).unwrap()))
            .unwrap();
        let full = table.train(&options);
        assert!(warm != full, "the warm start was not used");
        assert!(
            table.p95(&warm) < 1.1 * table.p95(&full),
            "{} and {}",
            table.p95(&warm),
            table.p95(&full)
        );
    }
}

#[test]
fn sampling_keeps_rare_values_in_view() {
    let mut table = Table::generate(5, 150_000, &[40, 40, 50, 45, 50]);
    table
        .rows
        .extend(vec![vec![Some(77), Some(1), Some(2), Some(3), Some(4)]; 6]);
    let bytes = table.train(&Options {
        memory_bytes: 1 << 20,
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    assert!(model.sample_rows().is_some_and(|rows| rows < 150_000));
    assert_eq!(model.rows(), 150_006);
    assert!(
        (5.0..=6.0).contains(&estimate(&model, &Predicate::equals(&[(0, 77), (1, 1)])).round())
    );
    assert!(table.errors(&model, 200)[100] < 1.1);
}

#[test]
fn sample_rows_is_kept_and_single_columns_stay_exact() {
    let table = Table::generate(6, 30_000, &DOMAINS);
    let bytes = table.train(&Options {
        sample_rows: Some(3000),
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    assert_eq!(model.sample_rows(), Some(3000));
    assert!(model.blocks().iter().all(|block| !block.is_exact()));
    for value in 0..40 {
        let predicate = Predicate::equals(&[(1, value * 50)]);
        assert_close(estimate(&model, &predicate), table.count(&predicate));
    }
}

#[test]
fn a_key_neither_spoils_other_columns_nor_is_misjudged() {
    let mut table = Table::generate(7, 200_000, &[8, 12, 10]);
    table.kinds.push(Kind::Continuous);
    (table.rows.iter_mut().zip(0..)).for_each(|(row, id)| row.push(Some(3 * id)));
    let bytes = table.train(&Options {
        memory_bytes: 8 << 20,
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let others = Predicate::equals(&[(0, 1), (1, 7), (2, 7)]);
    assert_close(estimate(&model, &others), table.count(&others));
    assert_eq!(
        estimate(&model, &Predicate::equals(&[(3, 300_003)])).round(),
        1.0
    );
    assert!(
        (estimate(&model, &Predicate::Between(3, 300_000, 302_999)) / 1000.0 - 1.0).abs() < 0.02
    );
    assert_eq!(
        estimate(&model, &Predicate::Between(3, 600_000, 700_000)),
        0.0
    );
}

#[test]
fn a_long_tail_is_told_from_its_head() {
    // 300 values with 500 rows each, among 90,000 with two.
    let values = (0..150_000)
        .map(|i| i % 300 * 601)
        .chain((0..180_000).map(|i| i / 2 * 2 + 1_000_000));
    let table = Table::of(values.map(|value| vec![value]));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    assert_close(
        estimate(&model, &Predicate::equals(&[(0, 601 * 17)])),
        500.0,
    );
    for value in (1_000_000..1_180_000).step_by(9002) {
        assert!((1.0..3.5).contains(&estimate(&model, &Predicate::equals(&[(0, value)]))));
    }
}

#[test]
fn a_wide_table_finds_its_pairs() {
    let mut random = Rng::with_seed(8);
    let row = |_| {
        let half: Vec<u32> = (0..150).map(|_| random.u32(..20)).collect();
        [half.clone(), half].concat()
    };
    let table = Table::of((0..4000).map(row));
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    for column in 0..150 {
        let pair = Predicate::equals(&[(column, 3), (column + 150, 3)]);
        assert_close(estimate(&model, &pair), table.count(&pair));
    }
}
