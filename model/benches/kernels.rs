//! `cargo bench -p code-model`: the estimator on each instruction set, and the two solvers.

#[path = "../tests/model/support.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod support;

use std::sync::LazyLock;

use code_model::{Estimator, Method, Model, Options, Region, Weights};
use divan::Bencher;
use pulp::Arch;
use support::Table;

static TABLE: LazyLock<Table> =
    LazyLock::new(|| Table::generate(1, 1_000_000, &[8, 2000, 40, 300, 3, 25, 700, 12]));
static MODEL: LazyLock<Vec<u8>> = LazyLock::new(|| TABLE.train(&Options::default()));

fn main() {
    divan::main();
}

fn estimator(instructions: &str) -> Estimator {
    Estimator::with_instructions(match instructions {
        "scalar" => Arch::Scalar,
        #[cfg(target_arch = "x86_64")]
        "avx2" => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
        _ => Arch::new(),
    })
}

fn regions(model: &Model) -> Vec<Region> {
    let mut random = fastrand::Rng::with_seed(0);
    (0..1000)
        .filter_map(|_| TABLE.around_a_row(&mut random, 6).region(model))
        .collect()
}

#[divan::bench(args = ["scalar", "avx2", "widest"])]
fn estimate(bencher: Bencher, instructions: &str) {
    let model = Model::open(&MODEL).unwrap();
    let (regions, mut estimator) = (regions(&model), estimator(instructions));
    (bencher.counter(regions.len())).bench_local(|| {
        regions
            .iter()
            .map(|r| estimator.selectivity(&model, r))
            .sum::<f64>()
    });
}

fn bench_spread(bencher: Bencher, instructions: &str, weighted: &[usize], column: usize) {
    let model = Model::open(&MODEL).unwrap();
    let (regions, mut estimator) = (regions(&model), estimator(instructions));
    let rising: Vec<f32> = (1..=1 << 13).map(|bin| bin as f32).collect();
    let weights = |&column: &usize| Weights {
        column,
        of_bin: &rising[..model.columns()[column].bins()],
    };
    let weights: Vec<_> = weighted.iter().map(weights).collect();
    let mut shares = Vec::new();
    (bencher.counter(regions.len())).bench_local(|| {
        for region in &regions {
            estimator.spread(&model, region, &weights, column, &mut shares);
            divan::black_box(&shares);
        }
    });
}

#[divan::bench(args = ["scalar", "avx2", "widest"], sample_count = 20)]
fn spread(bencher: Bencher, instructions: &str) {
    bench_spread(bencher, instructions, &[], 1);
}

/// The columns that have 160 bins.
#[divan::bench(args = [1, 3, 6], sample_count = 20)]
fn spread_by_column(bencher: Bencher, column: usize) {
    bench_spread(bencher, "widest", &[], column);
}

#[divan::bench(args = ["scalar", "avx2", "widest"], sample_count = 20)]
fn spread_weighted(bencher: Bencher, instructions: &str) {
    bench_spread(bencher, instructions, &[3], 1);
}

#[divan::bench]
fn open(bencher: Bencher) {
    let bytes = &*MODEL;
    bencher.bench(|| Model::open(bytes).is_ok());
}

#[divan::bench(args = [Method::Split, Method::Als], sample_count = 5)]
fn fit(bencher: Bencher, method: Method) {
    let table = Table::generate(1, 50_000, &[8, 200, 40, 25]);
    let blocks = Some(vec![vec![0, 1, 2, 3]]);
    let options = Options {
        blocks,
        rank: Some(256),
        method,
        ..Options::default()
    };
    bencher.bench(|| table.train(&options));
}
