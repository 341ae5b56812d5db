//! What must hold for any table, on seeded ones.

use std::sync::atomic::{AtomicUsize, Ordering};

use code_model::{Block, Estimator, Method, Model, Monitor, Options, TrainError, Unwatched};
use fastrand::Rng;
use pulp::Arch;

use crate::support::{Predicate, Table, assert_close, estimate};

#[global_allocator]
static ALLOCATOR: assert_no_alloc::AllocDisabler = assert_no_alloc::AllocDisabler;

/// A table and options that between them reach every kind of column, block and solver.
pub fn case(seed: u64) -> (Table, Options) {
    let mut random = Rng::with_seed(seed);
    let domain = |_| [1, 2, 5, 40, 700, 1_000_000][random.usize(..6)];
    let domains: Vec<u32> = (0..1 + seed % 7).map(domain).collect();
    let table = Table::generate(seed, [1, 60, 3000, 14_000][random.usize(..4)], &domains);
    let block_size = (random.u8(..3) == 0).then(|| random.usize(2..5));
    let options = Options {
        max_bytes: [100_000, 400_000, 16 << 20][random.usize(..3)]
            * if block_size.is_some() { 4 } else { 1 },
        method: if random.u8(..4) == 0 {
            Method::Als
        } else {
            Method::Split
        },
        rank: (random.u8(..4) == 0 || block_size.is_some()).then(|| random.usize(1..70)),
        bins: (random.u8(..4) == 0).then(|| random.usize(1..40)),
        pinned: if random.u8(..4) == 0 {
            vec![0]
        } else {
            Vec::new()
        },
        block_size,
        ..Options::default()
    };
    let rank = options
        .rank
        .or((options.method == Method::Als).then_some(20));
    (table, Options { rank, ..options })
}

#[test]
fn a_predicate_that_some_row_satisfies_is_never_zero() {
    for seed in 0..60 {
        let (table, options) = case(seed);
        let bytes = table.train(&options);
        assert!(bytes.len() <= options.max_bytes, "seed {seed}");
        let model = Model::open(&bytes).unwrap();
        let mut random = Rng::with_seed(seed);
        for _ in 0..200 {
            let predicate = table.around_a_row(&mut random, 7);
            let rows = estimate(&model, &predicate);
            assert!(
                rows > 0.0 && rows <= table.rows.len() as f64,
                "seed {seed}: {rows} for {predicate:?}"
            );
        }
    }
}

#[test]
fn a_warm_start_takes_in_new_values_within_the_size() {
    for seed in 100..130 {
        let (mut table, options) = case(seed);
        let before = table.train(&options);
        let shifted =
            |row: &Vec<Option<u32>>| row.iter().map(|v| Some(v.map_or(0, |v| v + 3))).collect();
        let added: Vec<_> = table.rows.iter().step_by(3).map(shifted).collect();
        let new_rows = Table {
            rows: added.clone(),
            ..table.clone()
        };
        table.rows.drain(..table.rows.len() / 5);
        table.rows.extend(added);

        let bytes = table
            .try_train(&options, Some(&Model::open(&before).unwrap()))
            .unwrap();
        assert!(bytes.len() <= options.max_bytes, "seed {seed}");
        let model = Model::open(&bytes).unwrap();
        let mut random = Rng::with_seed(seed);
        for _ in 0..100 {
            let predicate = new_rows.around_a_row(&mut random, 7);
            assert!(
                estimate(&model, &predicate) > 0.0,
                "seed {seed}: {predicate:?}"
            );
        }
    }
}

pub fn any_predicate(table: &Table, random: &mut Rng, depth: u32) -> Predicate {
    let mut parts = || {
        (0..2)
            .map(|_| any_predicate(table, random, depth - 1))
            .collect()
    };
    match depth {
        0 => table.around_a_row(random, 2),
        1 => Predicate::Any(parts()),
        2 => Predicate::All(parts()),
        _ => Predicate::Other(Box::new(any_predicate(table, random, depth % 3))),
    }
}

#[test]
fn small_tables_are_counted_exactly_under_and_or_and_not() {
    let mut checked = 0;
    for seed in 0..12 {
        let domains: &[u32] = if seed % 2 == 0 {
            &[3, 9, 20, 2, 6]
        } else {
            &[4, 900, 12, 2000]
        };
        let table = Table::generate(seed, 2500, domains);
        let bytes = table.train(&Options::default());
        let model = Model::open(&bytes).unwrap();
        assert_eq!(
            model.blocks()[0].is_exact(),
            seed % 2 == 0 || model.blocks().len() > 1
        );
        let mut random = Rng::with_seed(seed);
        for depth in (0..5).cycle().take(150) {
            let predicate = any_predicate(&table, &mut random, depth);
            if predicate.region(&model).is_some() {
                assert_close(estimate(&model, &predicate), table.count(&predicate));
                checked += 1;
            }
        }
    }
    assert!(checked > 1500);
}

#[test]
fn any_size_cap_is_kept_or_refused() {
    let table = Table::generate(3, 20_000, &[30, 100_000, 500, 8, 40]);
    let mut kept = 0;
    for max_bytes in (10..21).map(|power| 1 << power) {
        match table.try_train(
            &Options {
                max_bytes,
                ..Options::default()
            },
            None,
        ) {
            Ok(bytes) => {
                assert!(bytes.len() <= max_bytes);
                kept += 1;
            }
            Err(error) => assert_eq!(error, TrainError::TooSmall { limit: max_bytes }),
        }
    }
    assert!((8..11).contains(&kept), "{kept}");
}

#[test]
fn the_model_depends_on_neither_threads_nor_row_order() {
    for method in [Method::Split, Method::Als] {
        let mut table = Table::generate(4, 20_000, &[6, 300, 40, 9000, 3]);
        let rank = (method == Method::Als).then_some(24);
        let on_threads = |table: &Table, threads| {
            let pool = rayon::ThreadPoolBuilder::new()
                .num_threads(threads)
                .build()
                .unwrap();
            pool.install(|| {
                table.train(&Options {
                    method,
                    rank,
                    ..Options::default()
                })
            })
        };
        let first = on_threads(&table, 1);
        assert!(first == on_threads(&table, 3));

        // The stored sample is drawn by position, so the bytes differ.
        let mut random = Rng::with_seed(0);
        random.shuffle(&mut table.rows);
        let second = on_threads(&table, 3);
        let [first, second] = [&first, &second].map(|bytes| Model::open(bytes).unwrap());
        assert!(format!("{:?}", first.blocks()) == format!("{:?}", second.blocks()));
        for _ in 0..200 {
            let predicate = table.around_a_row(&mut random, 4);
            assert_close(estimate(&second, &predicate), estimate(&first, &predicate));
        }
    }
}

pub fn instruction_sets() -> Vec<Arch> {
    #[cfg(target_arch = "x86_64")]
    let narrower = pulp::x86::V3::try_new().map(Arch::V3);
    #[cfg(not(target_arch = "x86_64"))]
    let narrower = None;
    narrower.into_iter().chain([Arch::new()]).collect()
}

#[test]
fn vector_code_equals_scalar_code_and_allocates_nothing() {
    let large = Table::generate(5, 80_000, &[6, 3000, 40, 100_000, 3, 30]);
    assert_vectors_agree(&large, |block| block.kept_cells() > 0);
    assert_vectors_agree(&Table::generate(5, 8000, &[6, 30, 40, 3]), Block::is_exact);
}

fn assert_vectors_agree(table: &Table, is_wanted: fn(&Block<'static>) -> bool) {
    let model = Model::open(table.train(&Options::default()).leak()).unwrap();
    assert!(model.blocks().iter().any(is_wanted));
    let mut random = Rng::with_seed(5);
    let predicates = (0..600).map(|depth| any_predicate(table, &mut random, depth % 3));
    let regions: Vec<_> = predicates
        .filter_map(|predicate| predicate.region(&model))
        .collect();
    let mut scalar = Estimator::with_instructions(Arch::Scalar);
    let expected: Vec<f64> = regions
        .iter()
        .map(|r| scalar.selectivity(&model, r))
        .collect();
    for instructions in instruction_sets() {
        let mut vector = Estimator::with_instructions(instructions);
        let mut agrees = || {
            regions
                .iter()
                .zip(&expected)
                .all(|(r, e)| vector.selectivity(&model, r) == *e)
        };
        assert!(agrees());
        assert!(assert_no_alloc::assert_no_alloc(agrees));
    }
}

struct CancelAfter(AtomicUsize);

impl Monitor for CancelAfter {
    fn cancelled(&self) -> bool {
        let count_down = |left: usize| left.checked_sub(1);
        self.0
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, count_down)
            .is_err()
    }
}

#[test]
fn training_stops_wherever_it_is_cancelled() {
    let source = Table::generate(6, 10_000, &[6, 300, 40, 9000]);
    for method in [Method::Split, Method::Als] {
        let options = Options {
            method,
            rank: Some(16),
            ..Options::default()
        };
        let train = |polls| {
            let table = code_model::encode(&source, &options, &Unwatched).unwrap();
            let monitor = CancelAfter(AtomicUsize::new(polls));
            (
                code_model::train(table, &options, None, &monitor).err(),
                monitor.0.into_inner(),
            )
        };
        let needed = usize::MAX - train(usize::MAX).1;
        for tenth in 0..10 {
            assert_eq!(train(needed * tenth / 10).0, Some(TrainError::Cancelled));
        }
    }
}

#[test]
fn empty_and_all_null_tables_give_zero_or_all() {
    let mut table = Table::of([vec![0, 0]]);
    for rows in [0, 5] {
        table.rows = vec![vec![None, None]; rows];
        let bytes = table.train(&Options::default());
        let model = Model::open(&bytes).unwrap();
        assert_eq!(estimate(&model, &Predicate::equals(&[(0, 1), (1, 1)])), 0.0);
        assert_eq!(
            estimate(
                &model,
                &Predicate::All(vec![Predicate::Null(0), Predicate::Null(1)])
            ),
            rows as f64
        );
    }
}
