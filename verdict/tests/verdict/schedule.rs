//! The time that trials take.

use code_verdict::Mode;

use crate::support::{Call, Replay, call};

/// The share that is added to many calls, after the first few trials.
fn added_share(mode: Mode, share: f64, calls: &[Call], retrain_every: usize) -> f64 {
    let mut replay = Replay::new(mode);
    replay.share = share;
    for (number, &call) in calls.iter().cycle().take(30_000).enumerate() {
        if number == 3000 {
            (replay.own_ms, replay.added_ms) = (0.0, 0.0);
        }
        if number % retrain_every == 0 {
            replay.case.reopen(true);
        }
        replay.run(call);
    }
    replay.added_ms / replay.own_ms
}

#[test]
fn trials_go_on_within_their_share() {
    let workloads = [
        vec![call(1e5, 1e7)],
        vec![call(1e5, 1e5)],
        vec![
            call(1e5, 1e7),
            call(1e3, 1e3),
            call(4e6, 3e5),
            call(2e4, 2e4),
        ],
    ];
    for calls in workloads {
        for mode in [Mode::Observe, Mode::Prove, Mode::Revert] {
            for share in [0.01, 0.2] {
                let added = added_share(mode, share, &calls, usize::MAX);
                assert!(0.001 < added && added < 1.05 * share, "{calls:?}: {added}");
            }
        }
    }
}

#[test]
fn frequent_retrainings_do_not_bring_frequent_trials() {
    assert!(added_share(Mode::Revert, 0.01, &[call(1e5, 1e7)], 3) < 0.02);
}

#[test]
fn with_no_guard_the_plans_are_compared_ever_more_seldom() {
    assert!(added_share(Mode::Off, 0.01, &[call(2e4, 2e4)], usize::MAX) < 1e-4);
    let mut replay = Replay::new(Mode::Off);
    replay.repeat(call(2e4, 2e4), 5);
    assert_eq!(replay.case.plans_differ, Some(false));
    replay.repeat(call(2e4, 1e6), 5);
    assert_eq!(replay.case.plans_differ, Some(true));
    assert_eq!(replay.case.score.trials, 0);
}

#[test]
fn looks_that_come_to_nothing_are_not_free_for_ever() {
    let mut replay = Replay::new(Mode::Revert);
    replay.share = 1e-9;
    replay.repeat(call(1e5, 1e7), 2);
    (0..3).for_each(|_| replay.case.add_fruitless_look());
    replay.repeat(call(1e5, 1e7), 100);
    assert_eq!(replay.case.score.trials, 1);
}
