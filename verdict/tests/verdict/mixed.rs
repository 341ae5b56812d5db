//! Statements that win for some parameters and lose for others.

use code_verdict::{Mode, Side};

use crate::support::{Call, Replay, call};

/// Two kinds of call, in a random proportion and order, whose work is from 100 to 3 million.
fn random_calls(seed: u64) -> Vec<Call> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut calls = Vec::new();
    for _ in 0..2 {
        let [code, postgres] = [(); 2].map(|()| 10_f64.powf(2.0 + 4.5 * random.f64()));
        calls.extend(vec![call(code, postgres); random.usize(1..10)]);
    }
    random.shuffle(&mut calls);
    calls
}

#[test]
fn the_better_plan_is_kept_without_flapping() {
    for seed in 0..400 {
        let calls = random_calls(seed);
        let mut replay = Replay::new([Mode::Prove, Mode::Revert][seed as usize % 2]);
        (calls.iter().cycle().take(600)).for_each(|&call| replay.run(call));

        let mean = |side| calls.iter().map(|call| call[side]).sum::<f64>() / calls.len() as f64;
        let (kept, best) = (
            mean(replay.plan()),
            mean(Side::Code).min(mean(Side::Postgres)),
        );
        let is_cheap = kept < best + 10_000.0;
        assert!(
            is_cheap || kept <= 1.2 * best,
            "seed {seed}: {kept}, {best}"
        );
        assert!(replay.changes <= 4, "seed {seed}: {}", replay.changes);
    }
}

#[test]
fn a_plan_that_was_dropped_after_unlucky_calls_comes_back() {
    let (small, large) = (call(1e3, 1e5), call(3e5, 1e3));
    let mut replay = Replay::new(Mode::Revert);
    assert_eq!(replay.calls_until(Side::Postgres, large), 2);
    for _ in 0..100 {
        replay.repeat(small, 9);
        replay.run(large);
    }
    assert_eq!((replay.plan(), replay.changes), (Side::Code, 2));
}

#[test]
fn a_rare_and_terrible_call_gets_a_trial() {
    let mut replay = Replay::new(Mode::Revert);
    for _ in 0..4 {
        replay.repeat(call(2e4, 2.1e4), 200);
        replay.run(call(1e8, 2e4));
    }
    assert_eq!(replay.plan(), Side::Postgres);
}
