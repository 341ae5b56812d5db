use code_estimate::{Budgets, Lane, Race};

const NO_BUDGETS: Budgets = Budgets {
    opening: 1,
    of_plans: [0, 0],
};

/// Runs two plans that need `lengths`, and returns the winner and the work of both. The `fragile`
/// one starts again after each turn.
fn run(budgets: Budgets, lengths: [u64; 2], fragile: Option<Lane>) -> (Lane, u64) {
    let (mut race, mut lane) = (Race::new(budgets), Lane::First);
    let (mut left, mut total) = (lengths, 0);
    loop {
        let work = race.turn(lane).min(left[lane as usize]);
        race.spend(lane, work);
        total += work;
        left[lane as usize] -= work;
        if left[lane as usize] == 0 {
            return (lane, total);
        }
        if fragile == Some(lane) {
            race.lose_progress(lane);
            left[lane as usize] = lengths[lane as usize];
        }
        lane = lane.other();
    }
}

/// The most that a race takes, over its better plan, among lengths from a thousand to a billion.
fn worst_ratio(fragile: Option<Lane>) -> f64 {
    let mut random = fastrand::Rng::with_seed(18);
    let ratios = (0..5000).map(|_| {
        let lengths = [0, 1].map(|_| 10_f64.powf(3.0 + 6.0 * random.f64()) as u64);
        let (_, total) = run(NO_BUDGETS, lengths, fragile);
        total as f64 / lengths[0].min(lengths[1]) as f64
    });
    ratios.fold(0.0, f64::max)
}

#[test]
fn a_race_takes_little_over_twice_the_better_plan() {
    assert!((2.0..2.15).contains(&worst_ratio(None)));
}

#[test]
fn it_takes_five_times_at_worst_if_one_plan_must_start_again() {
    for fragile in Lane::BOTH {
        assert!((3.0..5.0).contains(&worst_ratio(Some(fragile))));
    }
}

#[test]
fn a_plan_that_ends_within_its_budget_runs_alone() {
    let budgets = Budgets {
        opening: 500,
        ..NO_BUDGETS
    };
    assert_eq!(run(budgets, [500, 1], None), (Lane::First, 500));
    assert_eq!(run(budgets, [501, 1], None), (Lane::Second, 501));
}

#[test]
fn after_both_have_had_a_try_a_plan_gets_the_rest_of_its_budget_at_once() {
    let budgets = Budgets {
        opening: 100,
        of_plans: [5000, 0],
    };
    let (winner, total) = run(budgets, [5000, 1000], None);
    assert!(winner == Lane::First && total < 5200, "{total}");
}
