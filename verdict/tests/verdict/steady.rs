//! Statements whose calls are all alike, until something changes.

use code_verdict::{Chooser, Ending, Mode, PerSide, Run, Side, Trial};

use crate::support::{Replay, call};

#[test]
fn the_mode_the_user_and_the_verdict_choose_in_that_order() {
    use Chooser::{Default, Trial, User};
    let (code, postgres) = (Side::Code, Side::Postgres);
    let plans = |choice, verdict| Mode::ALL.map(|mode| mode.plan(choice, verdict));
    let defaults = [code, postgres, postgres, code].map(|side| (side, Default));
    assert_eq!(plans(None, None), defaults);
    for side in Side::BOTH {
        let (tried, chosen) = ((side, Trial), (side, User));
        assert_eq!(
            plans(None, Some(side)),
            [defaults[0], defaults[1], tried, tried]
        );
        assert_eq!(
            plans(Some(side), Some(side.other())),
            [chosen, defaults[1], chosen, chosen]
        );
    }
}

#[test]
fn a_plan_that_is_ten_times_worse_runs_twice() {
    let mut replay = Replay::new(Mode::Revert);
    assert_eq!(replay.calls_until(Side::Postgres, call(1e6, 1e5)), 2);
    let mut replay = Replay::new(Mode::Prove);
    assert_eq!(replay.calls_until(Side::Code, call(1e5, 1e6)), 2);
}

#[test]
fn a_plan_that_is_a_little_worse_goes_too_and_a_tie_changes_nothing() {
    let mut replay = Replay::new(Mode::Revert);
    assert!(replay.calls_until(Side::Postgres, call(1.5e5, 1e5)) <= 20);
    let mut replay = Replay::new(Mode::Revert);
    replay.repeat(call(1.1e5, 1e5), 1000);
    let score = replay.case.score;
    assert_eq!((replay.changes, score.wins, score.losses), (0, 0, 0));
    assert!(score.trials > 0);
}

#[test]
fn a_long_good_record_does_not_shield_a_plan_that_turns_bad() {
    let mut replay = Replay::new(Mode::Revert);
    replay.repeat(call(2e4, 3e4), 100_000);
    assert!(replay.calls_until(Side::Postgres, call(3e5, 3e4)) <= 20);
}

#[test]
fn a_verdict_outlasts_a_retraining_only_if_it_still_holds() {
    let mut replay = Replay::new(Mode::Revert);
    replay.repeat(call(1e6, 1e3), 10);
    let trials = replay.case.score.trials;
    assert!(replay.case.reopen(true));
    replay.repeat(call(1e6, 1e3), 10);
    assert_eq!((replay.changes, replay.case.score.trials), (1, trials + 1));

    assert!(replay.case.reopen(true));
    assert_eq!(replay.calls_until(Side::Code, call(1e3, 1e3)), 3);
    assert_eq!(replay.case.verdict, None);
}

#[test]
fn a_verdict_that_was_only_observed_ends_too() {
    let mut replay = Replay::new(Mode::Observe);
    replay.repeat(call(1e3, 1e6), 10);
    assert_eq!(replay.case.verdict, Some(Side::Code));
    assert!(replay.case.reopen(true));
    replay.repeat(call(1e7, 1e6), 10);
    assert_eq!(replay.case.verdict, None);
}

#[test]
fn two_cancellations_drop_the_models_plan_and_never_bring_it_in() {
    for (mode, side) in [(Mode::Revert, Side::Code), (Mode::Prove, Side::Postgres)] {
        let mut replay = Replay::new(mode);
        replay.case.add_cancellation(side, 100.0, true);
        assert_eq!(replay.plan(), side);
        replay.case.add_cancellation(side, 100.0, true);
        assert_eq!(replay.plan(), Side::Postgres);
    }
}

#[test]
fn timeouts_count_although_the_plans_were_the_same_for_other_parameters() {
    let mut replay = Replay::new(Mode::Revert);
    replay.repeat(call(2e4, 2e4), 10);
    (0..4).for_each(|_| replay.case.add_cancellation(Side::Code, 5000.0, true));
    assert_eq!(replay.plan(), Side::Postgres);
}

#[test]
fn a_write_that_mostly_ends_keeps_its_plan_through_lock_waits() {
    let mut replay = Replay::new(Mode::Revert);
    replay.case.add_cheap_runs(Side::Code, 100, 10.0, 0.01);
    for _ in 0..50 {
        replay.case.add_cancellation(Side::Code, 5000.0, false);
    }
    assert_eq!((replay.plan(), replay.case.score.losses), (Side::Code, 50));
}

#[test]
fn a_verdict_that_no_trial_can_end_ends_with_a_retraining() {
    let mut replay = Replay::new(Mode::Revert);
    (0..2).for_each(|_| replay.case.add_cancellation(Side::Code, 5000.0, false));
    assert_eq!(replay.plan(), Side::Postgres);
    assert!(replay.case.reopen(false));
    assert_eq!(replay.plan(), Side::Code);
}

#[test]
fn a_plan_that_has_failed_is_not_adopted() {
    let mut replay = Replay::new(Mode::Prove);
    replay.case.add_failure(Side::Postgres, Run::default());
    replay.repeat(call(1e3, 1e6), 100);
    assert_eq!(replay.changes, 0);
}

#[test]
fn a_trial_that_lacked_the_processor_shows_nothing() {
    let run = |work, ms| Run { work, ms };
    let stopped = |processor_ms| Trial {
        in_use: Side::Code,
        runs: PerSide {
            code: run(1e5, 10.0),
            postgres: run(1e3, 13.0),
        },
        ending: Ending::Stopped { processor_ms },
    };
    assert!(!stopped(0.1).is_conclusive());
    assert!(stopped(12.0).is_conclusive());
    assert_eq!(stopped(12.0).winner(), Some(Side::Code));
}
