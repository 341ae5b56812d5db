//! The paper's worked examples and formulas.

use code_model::{Estimator, Kind, Method, Model, Options};

use crate::support::{Predicate, Table, assert_close, estimate};

const MATRIX: [[usize; 3]; 3] = [[1, 2, 3], [2, 3, 4], [3, 5, 7]];

fn matrix() -> Table {
    let cells = (0..3).flat_map(|i| (0..3).map(move |j| (i, j)));
    Table::of(cells.flat_map(|(i, j)| vec![vec![i as u32, j as u32]; MATRIX[i][j]]))
}

/// The largest difference between the matrix and its reconstruction.
fn worst_entry(method: Method, rank: usize) -> f64 {
    let bytes = matrix().train(&Options {
        blocks: Some(vec![vec![0, 1]]),
        rank: Some(rank),
        method,
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    assert!(model.blocks()[0].rank() <= rank);
    let error = |(i, j): (usize, usize)| {
        (estimate(&model, &Predicate::equals(&[(0, i as u32), (1, j as u32)]))
            - MATRIX[i][j] as f64)
            .abs()
    };
    (0..3)
        .flat_map(|i| (0..3).map(move |j| (i, j)))
        .map(error)
        .fold(0.0, f64::max)
}

#[test]
fn the_example_matrix_has_rank_two() {
    assert!(worst_entry(Method::Als, 2) < 0.05);
    assert!(worst_entry(Method::Split, 3) < 1e-9);
}

#[test]
fn rank_one_already_rounds_to_the_example_matrix() {
    for method in [Method::Split, Method::Als] {
        assert!((0.05..0.5).contains(&worst_entry(method, 1)));
    }
}

fn design(columns: usize, options: Options) -> Vec<Vec<usize>> {
    let bytes = Table::generate(1, 300, &vec![3; columns]).train(&options);
    let model = Model::open(&bytes).unwrap();
    model
        .blocks()
        .iter()
        .map(|block| block.columns().to_vec())
        .collect()
}

fn covering(block_size: usize, cover: usize) -> Options {
    Options {
        block_size: Some(block_size),
        cover: Some(cover),
        ..Options::default()
    }
}

#[test]
fn merging_saves_a_block_of_the_example_design() {
    assert_eq!(design(7, covering(4, 2)).len(), 5);
    let merged = vec![vec![2, 5], vec![3, 6]];
    let blocks = design(
        7,
        Options {
            merged,
            ..covering(3, 2)
        },
    );
    assert_eq!(blocks.len(), 4);
    assert!(code_model::covering::covers(7, 2, &blocks));
    assert!(
        blocks
            .iter()
            .all(|b| b.contains(&2) == b.contains(&5) && b.contains(&3) == b.contains(&6))
    );
}

#[test]
fn the_designs_for_dmv_and_poker_have_the_papers_sizes() {
    let merged = vec![vec![0, 8, 9], vec![5, 10]];
    assert_eq!(
        design(
            11,
            Options {
                merged,
                ..covering(4, 3)
            }
        )
        .len(),
        14
    );
    let poker = design(
        11,
        Options {
            pinned: vec![10],
            ..covering(5, 3)
        },
    );
    assert_eq!(poker.len(), 17);
    assert!(
        poker
            .iter()
            .all(|block| block.contains(&10) && block.len() <= 6)
    );
}

#[test]
fn blocks_are_ordered_by_their_mean_correlation() {
    // Columns 2 and 3 are equal, and all other pairs independent.
    let table = Table::of((0..8).map(|i| vec![i & 1, i >> 1 & 1, i >> 2, i >> 2]));
    let blocks = Some(vec![vec![0, 1], vec![2, 3]]);
    let bytes = table.train(&Options {
        blocks,
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let order: Vec<_> = model
        .blocks()
        .iter()
        .map(|b| (b.columns(), b.importance()))
        .collect();
    assert_eq!(order, [(&[2, 3][..], 1.0), (&[0, 1][..], 0.5)]);
}

#[test]
fn fusion_divides_by_the_shared_columns() {
    let table = Table::generate(2, 3000, &[4, 5, 6, 3]);
    let blocks = Some(vec![vec![0, 1, 2], vec![1, 2, 3]]);
    let bytes = table.train(&Options {
        blocks,
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let query = [(0, 0), (1, 0), (2, 0), (3, 0)];
    let count = |part: &[(usize, u32)]| table.count(&Predicate::equals(part));
    let fused = count(&query[..3]) * count(&query[1..]) / count(&query[1..3]);
    assert_close(estimate(&model, &Predicate::equals(&query)), fused);

    let mut steps = Vec::new();
    let region = Predicate::equals(&query).region(&model).unwrap();
    Estimator::new().explain(&model, &region, |step| {
        steps.push((step.columns.len(), step.given.len()))
    });
    assert_eq!(steps, [(3, 0), (1, 2)]);
}

#[test]
fn a_partly_covered_interval_counts_by_its_covered_share() {
    // Two intervals of 50 values. The other column is 1 on the first 10 values of each.
    let mut table = Table::of((0..100).map(|i| vec![i, u32::from(i % 50 < 10)]));
    table.kinds[0] = Kind::Continuous;
    let bytes = table.train(&Options {
        blocks: Some(vec![vec![0, 1]]),
        bins: Some(2),
        ..Options::default()
    });
    let model = Model::open(&bytes).unwrap();
    let up_to = |high| {
        Predicate::All(vec![
            Predicate::Between(0, 0, high),
            Predicate::Between(1, 1, 1),
        ])
    };
    assert_close(estimate(&model, &up_to(49)), 10.0);
    assert_close(estimate(&model, &up_to(74)), 10.0 + 0.5 * 10.0);
}
