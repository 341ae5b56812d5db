use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;

use super::field::{self, FiniteField};
use super::shape::Blocks;
use super::*;

/// Constructs a design and checks the form of its blocks.
fn design(v: usize, k: usize, t: usize) -> Blocks {
    let blocks = construct(v, k, t, &|| false).unwrap();
    assert!(blocks.len() <= MAX_BLOCKS && blocks.is_sorted_by(|a, b| a < b));
    for block in &blocks {
        assert!(block.len() <= k && block.is_sorted_by(|a, b| a < b));
        assert!(block.iter().all(|&point| point < v));
    }
    blocks
}

fn covers_by_brute_force(v: usize, t: usize, blocks: &[Vec<usize>]) -> bool {
    fn extend(chosen: &[usize], v: usize, t: usize, blocks: &[Vec<usize>]) -> bool {
        if chosen.len() == t {
            return blocks.iter().any(|b| chosen.iter().all(|p| b.contains(p)));
        }
        let first = chosen.last().map_or(0, |last| last + 1);
        (first..v).all(|point| extend(&[chosen, &[point]].concat(), v, t, blocks))
    }
    extend(&[], v, t, blocks)
}

#[test]
fn small_designs_are_optimal() {
    for (v, k, t, count) in [(5, 3, 2, 4), (7, 4, 2, 5), (8, 4, 3, 14), (10, 5, 3, 17)] {
        let blocks = design(v, k, t);
        assert_eq!(blocks.len(), count, "C({v}, {k}, {t})");
        assert!(covers_by_brute_force(v, t, &blocks));
    }
}

#[test]
fn forest_design_is_near_the_papers_67_blocks() {
    let blocks = design(45, 20, 4);
    assert!(blocks.len() <= 70, "{} blocks", blocks.len());
    assert!(covers_by_brute_force(45, 4, &blocks));
}

#[test]
fn papers_example_needs_all_its_blocks() {
    let example = [
        [1, 2, 3, 4],
        [1, 4, 5, 6],
        [1, 5, 6, 7],
        [2, 3, 4, 7],
        [2, 3, 5, 6],
    ];
    let blocks = example.map(|block| block.map(|point| point - 1).to_vec());
    assert!(covers(7, 2, &blocks));
    for removed in 0..blocks.len() {
        let mut rest = blocks.to_vec();
        rest.remove(removed);
        assert!(!covers(7, 2, &rest));
    }
}

#[test]
fn degenerate_shapes() {
    assert_eq!(design(3, 5, 4), [[0, 1, 2]]);
    assert_eq!(design(3, 3, 2), [[0, 1, 2]]);
    assert_eq!(design(5, 2, 1), [vec![0, 1], vec![2, 3], vec![4]]);
    assert_eq!(design(1600, 1, 1).len(), 1600);
    assert_eq!(design(9, 4, 4).len(), 126);
    assert_eq!(design(91, 2, 2).len(), 4095);
    assert_eq!(design(200, 199, 199).len(), 200);
}

#[test]
fn random_shapes_are_covered() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..60 {
        let t = rng.usize(1..=4);
        let k = rng.usize(t..=9);
        let v = rng.usize(k..=[60, 40, 18, 12][t - 1]);
        let blocks = design(v, k, t);
        assert!(covers_by_brute_force(v, t, &blocks), "C({v}, {k}, {t})");
    }
}

#[test]
fn covers_agrees_with_brute_force() {
    let mut rng = Rng::with_seed(2);
    let mut outcomes = [0; 2];
    for round in 0..2000 {
        // Every tenth round is wide enough for bitsets of several words.
        let (v, t, count) = match round % 10 {
            0 => (rng.usize(60..80), 2, rng.usize(..90)),
            _ => (rng.usize(..10), rng.usize(..6), rng.usize(..12)),
        };
        let density = rng.u8(64..);
        let mut block = |_| (0..=v).filter(|_| rng.u8(..) < density).collect();
        let blocks: Blocks = (0..count).map(&mut block).collect();
        let expected = covers_by_brute_force(v, t, &blocks);
        assert_eq!(covers(v, t, &blocks), expected, "{v} {t} {blocks:?}");
        outcomes[usize::from(expected)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 200));
}

#[test]
fn wide_tables() {
    for (v, k, t, at_most) in [
        (200, 5, 2, 2300),
        (1600, 40, 2, 1723),
        (1600, 400, 3, 85),
        (1600, 800, 4, 31),
        (1600, 1500, 10, 11),
    ] {
        let mut blocks = design(v, k, t);
        assert!(blocks.len() <= at_most, "C({v}, {k}, {t})");
        assert!(covers(v, t, &blocks));
        blocks.retain(|block| !(block.contains(&0) && block.contains(&(v - 1))));
        assert!(!covers(v, t, &blocks));
    }
}

#[test]
fn products_distribute_and_invert_in_every_field() {
    for q in field::orders().take_while(|&q| q <= 64) {
        let field = FiniteField::new(q);
        for a in 1..q {
            assert!((1..q).any(|b| field.multiply(a, b) == 1));
            for pair in (0..q * q).map(|i| [i / q, i % q]) {
                let sum = field.dot(&[1, 1], &pair);
                assert_eq!(field.multiply(a, sum), field.dot(&[a, a], &pair));
            }
        }
    }
}

#[test]
fn errors() {
    for (v, k, t) in [(5, 3, 0), (5, 3, 4), (5, 0, 0), (2, 3, 4)] {
        let error = CoveringError::Invalid { v, k, t };
        assert_eq!(construct(v, k, t, &|| false), Err(error));
    }
    // The last passes Schoenheim's bound, and the constructions overrun.
    for (v, k, t) in [(92, 2, 2), (1600, 4, 3), (1600, 800, 400), (1600, 26, 2)] {
        let error = CoveringError::TooLarge { v, k, t };
        assert_eq!(construct(v, k, t, &|| false), Err(error));
    }
}

#[test]
fn cancellation_is_final_at_any_poll() {
    let run = |cancel_at: usize| {
        let polls = AtomicUsize::new(0);
        let cancelled = || polls.fetch_add(1, Ordering::Relaxed) == cancel_at;
        (construct(18, 7, 3, &cancelled), polls.into_inner())
    };
    let (_, polls) = run(usize::MAX);
    assert!(polls > 10);
    for at in [0, 1, polls / 2, polls - 1] {
        assert_eq!(run(at), (Err(CoveringError::Cancelled), at + 1));
    }
}

#[test]
fn construction_is_deterministic() {
    assert_eq!(design(14, 5, 3), design(14, 5, 3));
    assert_eq!(design(300, 70, 2), design(300, 70, 2));
}
