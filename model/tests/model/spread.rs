//! Spreads, against the rows counted one by one.

use code_model::{Estimator, Kind, Model, Options, Precision, Region, ValueRange, Weights};
use fastrand::Rng;
use pulp::Arch;

use crate::properties::{any_predicate, case, instruction_sets};
use crate::support::{Predicate, Table, estimate, locate};

/// A predicate, some weighted columns, and the column to spread over.
#[derive(Debug)]
struct Question {
    predicate: Predicate,
    weights: Vec<(usize, Vec<f32>)>,
    column: usize,
}

impl Question {
    fn plain(predicate: Predicate, column: usize) -> Self {
        Self {
            predicate,
            weights: Vec::new(),
            column,
        }
    }

    fn draw(table: &Table, model: &Model, random: &mut Rng) -> Self {
        let columns = model.columns().len();
        let predicate = match random.u32(..8) {
            0 => Predicate::All(Vec::new()),
            depth @ 1..4 => any_predicate(table, random, depth),
            _ => table.around_a_row(random, 4),
        };
        let weighted = [0, 0, 1, 2, 4][random.usize(..5)];
        let mut weights = |_| {
            let column = random.usize(..columns);
            let weight = |_| match random.u8(..8) {
                0 => 0.0,
                _ => 10_f32.powi(random.i32(-6..=12)),
            };
            (
                column,
                (0..model.columns()[column].bins()).map(weight).collect(),
            )
        };
        let weights = (0..weighted).map(&mut weights).collect();
        let column = random.usize(..columns);
        match predicate.region(model) {
            Some(_) => Self {
                predicate,
                weights,
                column,
            },
            None => Self::draw(table, model, random),
        }
    }

    fn weights(&self) -> Vec<Weights<'_>> {
        (self.weights.iter())
            .map(|(column, of_bin)| Weights {
                column: *column,
                of_bin,
            })
            .collect()
    }

    /// In rows.
    fn spread(&self, estimator: &mut Estimator, model: &Model) -> (Vec<f64>, Precision) {
        let (region, mut shares) = (self.predicate.region(model).unwrap(), Vec::new());
        let precision = estimator.spread(model, &region, &self.weights(), self.column, &mut shares);
        (
            shares
                .iter()
                .map(|share| share * model.rows() as f64)
                .collect(),
            precision,
        )
    }

    fn truth(&self, table: &Table, model: &Model) -> Vec<f64> {
        let mut bins = vec![0.0; model.columns()[self.column].bins()];
        for row in table.rows.iter().filter(|row| self.predicate.holds(row)) {
            let bin = |column: usize| {
                let value = row[column].map_or(ValueRange::NULL, |v| locate(model, column, v));
                model.columns()[column].first_bin(value)
            };
            let weights = self
                .weights
                .iter()
                .map(|(c, of_bin)| f64::from(of_bin[bin(*c)]));
            bins[bin(self.column)] += weights.product::<f64>();
        }
        bins
    }
}

fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 1e-5 * a.max(b)
}

#[track_caller]
fn assert_same(actual: &[f64], expected: &[f64]) {
    assert_eq!(actual.len(), expected.len());
    for (bin, (&actual, &expected)) in actual.iter().zip(expected).enumerate() {
        assert!(
            is_close(actual, expected),
            "bin {bin}: {actual} is not {expected}"
        );
    }
}

#[test]
fn any_spread_sums_to_the_estimate_and_misses_no_row() {
    let (mut estimator, mut seen) = (Estimator::new(), [0; 3]);
    for seed in 0..60 {
        let (table, options) = case(seed);
        let bytes = table.train(&options);
        let model = Model::open(&bytes).unwrap();
        let mut random = Rng::with_seed(seed);
        for _ in 0..60 {
            let question = Question::draw(&table, &model, &mut random);
            let (rows, precision) = question.spread(&mut estimator, &model);
            let truth = question.truth(&table, &model);
            seen[precision as usize] += 1;
            for (&rows, &truth) in rows.iter().zip(&truth) {
                assert!(rows.is_finite() && rows >= 0.0, "seed {seed}");
                assert!(rows > 0.0 || truth == 0.0, "seed {seed}: {question:?}");
            }
            let region = question.predicate.region(&model).unwrap();
            let total = rows.iter().sum::<f64>() / model.rows() as f64;
            if question.weights.is_empty() {
                let selectivity = estimator.selectivity(&model, &region);
                assert!(is_close(total, selectivity), "seed {seed}: {question:?}");
            }
            if precision == Precision::Counted && model.columns().iter().all(|c| c.is_complete()) {
                assert_same(&rows, &truth);
            }
        }
    }
    assert!(seen.iter().all(|&questions| questions > 50), "{seen:?}");
}

#[test]
fn exact_blocks_and_kept_cells_count_every_bin() {
    let mut estimator = Estimator::new();
    for (domains, rows, least_counted) in [
        (&[3, 9, 20, 2, 6][..], 2500, 400),
        (&[4, 900, 12, 2000], 900, 250),
        (&[8, 2000, 40, 300, 3, 25], 40_000, 80),
    ] {
        let table = Table::generate(1, rows, domains);
        let bytes = table.train(&Options::default());
        let model = Model::open(&bytes).unwrap();
        let (mut random, mut counted) = (Rng::with_seed(1), 0);
        for _ in 0..400 {
            let question = Question::draw(&table, &model, &mut random);
            if let (rows, Precision::Counted) = question.spread(&mut estimator, &model) {
                assert_same(&rows, &question.truth(&table, &model));
                counted += 1;
            }
        }
        assert!(counted >= least_counted, "{domains:?}: {counted}");
    }
}

#[test]
fn a_weighted_selectivity_is_the_sum_of_a_spread() {
    // In one block with no kept cells, the sum does not depend on the column.
    let table = Table::generate(2, 20_000, &[8, 2000, 40, 100_000, 3]);
    let bytes = table.train(&Options {
        blocks: Some(vec![(0..5).collect()]),
        rank: Some(300),
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let (mut estimator, mut random) = (Estimator::new(), Rng::with_seed(2));
    for _ in 0..500 {
        let question = Question::draw(&table, &model, &mut random);
        let total: f64 = question.spread(&mut estimator, &model).0.iter().sum();
        let region = question.predicate.region(&model).unwrap();
        let share = estimator.weighted_selectivity(&model, &region, &question.weights());
        assert!(
            is_close(total, share * 20_000.0),
            "{total}, {share}: {question:?}"
        );
    }
}

#[test]
fn a_large_result_is_near_its_true_shape() {
    let table = Table::generate(3, 100_000, &[8, 2000, 40, 300, 3, 25]);
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    let (mut estimator, mut random, mut fitted) = (Estimator::new(), Rng::with_seed(3), 0);
    for _ in 0..100 {
        let question = Question::plain(table.around_a_row(&mut random, 3), 1);
        let (rows, precision) = question.spread(&mut estimator, &model);
        let truth = question.truth(&table, &model);
        let total: f64 = truth.iter().sum();
        if precision == Precision::Fitted && total > 2000.0 {
            let misplaced: f64 = rows.iter().zip(&truth).map(|(a, b)| (a - b).abs()).sum();
            assert!(
                misplaced / 2.0 < 0.15 * total,
                "{misplaced} of {total}: {question:?}"
            );
            fitted += 1;
        }
    }
    assert!(fitted > 20, "{fitted}");
}

#[test]
fn a_rare_authors_posts_land_in_their_bins() {
    let mut random = Rng::with_seed(4);
    let post = |_| vec![random.u32(..15_000), random.u32(..3000), random.u32(..5)];
    let mut table = Table::of((0..180_000).map(post));
    table.kinds[1] = Kind::Continuous;
    let bytes = table.train(&Options::default());
    let model = Model::open(&bytes).unwrap();
    for author in (0..15_000).step_by(500) {
        let question = Question::plain(Predicate::equals(&[(0, author)]), 1);
        let (rows, precision) = question.spread(&mut Estimator::new(), &model);
        assert_eq!(precision, Precision::Counted);
        assert_same(&rows, &question.truth(&table, &model));
    }
}

#[test]
fn blocks_are_fused_bin_by_bin_and_a_column_in_none_is_independent() {
    // Columns 1 and 2 are independent given column 0, and column 3 is independent of all.
    let row = |i: u32| {
        vec![
            i % 4,
            i / 4 % 6 % (i % 4 + 2),
            i / 24 % 6 % (5 - i % 4),
            i / 144,
        ]
    };
    let table = Table::of((0..432).map(row));
    let bytes = table.train(&Options {
        blocks: Some(vec![vec![0, 1], vec![0, 2]]),
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let rising = |c: usize| {
        (
            c,
            (0..model.columns()[c].bins()).map(|b| b as f32).collect(),
        )
    };
    for (filters, weighted, column, expected) in [
        (&[(1, 0)][..], &[0, 1][..], 0, Precision::Counted),
        (&[(1, 0), (2, 1)], &[], 0, Precision::Fitted),
        (&[(1, 0)], &[2], 0, Precision::Fitted),
        (&[(1, 0), (3, 1)], &[], 0, Precision::Independent),
        (&[(1, 0)], &[3], 0, Precision::Independent),
        (&[(1, 0)], &[0], 3, Precision::Independent),
        (&[(3, 2)], &[3], 3, Precision::Counted),
    ] {
        let question = Question {
            predicate: Predicate::equals(filters),
            weights: weighted.iter().copied().map(rising).collect(),
            column,
        };
        let (rows, precision) = question.spread(&mut Estimator::new(), &model);
        assert_eq!(precision, expected, "{question:?}");
        // The total is the estimate's, which takes columns 1 and 2 as independent outright.
        let scale = estimate(&model, &question.predicate) / table.count(&question.predicate);
        let truth = question.truth(&table, &model);
        assert_same(
            &rows,
            &Vec::from_iter(truth.iter().map(|rows| rows * scale)),
        );
    }
}

#[test]
fn a_sampled_block_is_never_counted_and_still_sums_to_the_estimate() {
    let table = Table::generate(5, 20_000, &[8, 2000, 40, 300]);
    let bytes = table.train(&Options {
        sample_rows: Some(500),
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let mut estimator = Estimator::new();
    for row in &table.rows[..200] {
        let predicate = Predicate::equals(&[(0, row[0].unwrap()), (3, row[3].unwrap())]);
        let expected = estimate(&model, &predicate);
        let (rows, precision) = Question::plain(predicate, 1).spread(&mut estimator, &model);
        assert_ne!(precision, Precision::Counted);
        assert!(expected > 0.0 && is_close(rows.iter().sum(), expected));
    }
}

#[test]
fn an_empty_model_or_region_spreads_nothing() {
    let mut table = Table::of([vec![0, 0]]);
    for (rows, region) in [(1, Region::nothing()), (0, Region::everything())] {
        table.rows.truncate(rows);
        let bytes = table.train(&Options::default());
        let model = Model::open(&bytes).unwrap();
        let (mut estimator, mut shares) = (Estimator::new(), vec![7.0; 9]);
        let of_bin = &vec![2.0; model.columns()[1].bins()];
        let weights = [Weights { column: 1, of_bin }];
        let precision = estimator.spread(&model, &region, &weights, 0, &mut shares);
        assert_eq!(
            (shares, precision),
            (vec![0.0; rows + 1], Precision::Counted)
        );
        assert_eq!(
            estimator.weighted_selectivity(&model, &region, &weights),
            0.0
        );
    }
}

#[test]
fn bins_part_the_values_in_order() {
    let table = Table::generate(6, 20_000, &[8, 2000, 1_000_000]);
    let bytes = table.train(&Options::default());
    for dictionary in Model::open(&bytes).unwrap().columns() {
        assert_eq!(dictionary.values_in_bin(0), ValueRange::NULL);
        for bin in 0..dictionary.bins() {
            let values = dictionary.values_in_bin(bin);
            let rows = dictionary.selectivity(&values.into()) * 20_000.0;
            assert!(is_close(rows, dictionary.rows_in_bin(bin) as f64));
            assert_eq!(dictionary.first_bin(values), bin);
            assert_eq!(dictionary.first_bin(values.greater()), bin + 1);
        }
    }
}

#[test]
fn every_instruction_set_spreads_alike_and_allocates_nothing() {
    let covering = Options {
        block_size: Some(3),
        rank: Some(100),
        ..Options::default()
    };
    for (rows, domains, options) in [
        (
            40_000,
            &[6, 3000, 40, 100_000, 3, 30][..],
            Options::default(),
        ),
        (8000, &[6, 30, 40, 3], Options::default()),
        (8000, &[6, 300, 40, 3, 9], covering),
    ] {
        let table = Table::generate(7, rows, domains);
        let bytes = table.train(&options);
        let model = Model::open(&bytes).unwrap();
        let mut random = Rng::with_seed(7);
        let questions: Vec<_> = (0..200)
            .map(|_| Question::draw(&table, &model, &mut random))
            .collect();
        let mut scalar = Estimator::with_instructions(Arch::Scalar);
        let cases: Vec<_> = (questions.iter())
            .map(|q| {
                let (region, weights) = (q.predicate.region(&model).unwrap(), q.weights());
                let mut shares = Vec::new();
                let precision = scalar.spread(&model, &region, &weights, q.column, &mut shares);
                let total = scalar.weighted_selectivity(&model, &region, &weights);
                (region, weights, q.column, (shares, precision, total))
            })
            .collect();
        for instructions in instruction_sets() {
            let (mut vector, mut shares) = (Estimator::with_instructions(instructions), Vec::new());
            let mut agrees = || {
                cases.iter().all(|(region, weights, column, expected)| {
                    vector.spread(&model, region, weights, *column, &mut shares) == expected.1
                        && shares == expected.0
                        && vector.weighted_selectivity(&model, region, weights) == expected.2
                })
            };
            assert!(agrees());
            assert!(assert_no_alloc::assert_no_alloc(agrees));
        }
    }
}
