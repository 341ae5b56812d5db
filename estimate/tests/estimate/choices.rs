use code_estimate::choice::{Candidate, Choice, Driver, Runs, choose};
use code_estimate::{Amount, IndexSet};

const TABLE: f64 = 1e6;

fn driver(index_clauses: Option<IndexSet>) -> Option<Driver> {
    Some(Driver {
        table: 1,
        index_clauses,
        is_alone: true,
    })
}

/// Along an index that applies no clause, for ten rows.
fn walk(expected: f64) -> Candidate {
    Candidate {
        cost: expected,
        whole_cost: TABLE,
        work: Amount {
            least: 10.0,
            expected,
            most: TABLE,
        },
        whole_work: Amount::exactly(TABLE),
        is_walk: true,
        is_located: false,
        has_unbounded_step: false,
        driver: driver(Some(IndexSet::default())),
    }
}

/// Fetches by the clause at a position, or reads the table, and sorts.
fn fetch(clause: Option<usize>, work: Amount) -> Candidate {
    Candidate {
        cost: work.expected,
        whole_cost: work.expected,
        work,
        whole_work: work,
        is_walk: false,
        is_located: false,
        has_unbounded_step: false,
        driver: driver(clause.map(IndexSet::of)),
    }
}

/// The two plans, and the first one's budget.
fn hedge(candidates: &[Candidate], runs: Runs) -> ([usize; 2], u64) {
    match choose(candidates, runs) {
        Choice::Hedge {
            first,
            second,
            budgets,
        } => ([first, second], budgets.opening),
        Choice::One(only) => panic!("{only} runs alone"),
    }
}

#[test]
fn a_plan_that_is_surely_short_runs_alone_unless_it_runs_for_each_outer_row() {
    let candidates = [walk(5e4), fetch(Some(0), Amount::exactly(200.0))];
    assert_eq!(choose(&candidates, Runs::Once), Choice::One(1));
    assert_eq!(hedge(&candidates, Runs::ForEachOuterRow), ([0, 1], 225));
}

#[test]
fn a_walk_gets_no_longer_a_try_than_a_short_rival_is_expected_to_take() {
    let candidates = [walk(5e4), fetch(Some(0), Amount::guessed(200.0, TABLE))];
    assert_eq!(hedge(&candidates, Runs::Once), ([0, 1], 225));
}

#[test]
fn a_rival_starts_if_it_should_be_done_before_the_walk_could_be_and_can_be_paused() {
    let tiny = || fetch(Some(0), Amount::guessed(8.0, TABLE));
    assert_eq!(hedge(&[walk(5e4), tiny()], Runs::Once).0, [1, 0]);
    let bitmap = Candidate {
        has_unbounded_step: true,
        ..tiny()
    };
    assert_eq!(hedge(&[walk(5e4), bitmap], Runs::Once).0, [0, 1]);
}

#[test]
fn a_walk_may_do_what_its_rival_is_known_to_need() {
    let known = [walk(100.0), fetch(Some(0), Amount::exactly(8e4))];
    assert_eq!(hedge(&known, Runs::Once), ([0, 1], 90_000));
    let guessed = [walk(100.0), fetch(Some(0), Amount::guessed(8e4, TABLE))];
    assert_eq!(hedge(&guessed, Runs::Once), ([0, 1], 1000));
}

#[test]
fn a_walk_that_a_model_knows_to_be_long_gets_a_shorter_try() {
    let budget = |expected: f64| {
        let located = Candidate {
            is_located: true,
            ..walk(expected)
        };
        hedge(&[located, fetch(Some(0), Amount::exactly(2e4))], Runs::Once).1
    };
    assert_eq!(
        [budget(4e4), budget(2e5), budget(TABLE - 1.0), budget(TABLE)],
        [10_000, 2000, 1000, 400]
    );
}

#[test]
fn the_rival_is_the_plan_that_is_short_if_few_rows_match() {
    let candidates = [
        walk(30.0),
        fetch(None, Amount::exactly(TABLE / 4.0)),
        fetch(Some(0), Amount::guessed(TABLE / 3.0, TABLE)),
    ];
    assert_eq!(hedge(&candidates, Runs::Once).0, [0, 2]);
}

#[test]
fn a_plan_that_reads_what_the_walk_reads_is_no_rival() {
    let narrow_walk = Candidate {
        driver: driver(Some(IndexSet::of(0))),
        ..walk(30.0)
    };
    let candidates = [narrow_walk, fetch(Some(0), Amount::guessed(5e3, TABLE))];
    assert_eq!(choose(&candidates, Runs::Once), Choice::One(0));
}

#[test]
fn a_walk_that_a_model_knows_to_be_far_shorter_is_tried_before_a_cheaper_bitmap() {
    let bitmap = || Candidate {
        cost: 500.0,
        is_walk: true,
        ..fetch(Some(0), Amount::exactly(4e4))
    };
    let located = |index_clauses| Candidate {
        is_located: true,
        driver: driver(Some(index_clauses)),
        ..walk(1500.0)
    };
    let candidates = [bitmap(), located(IndexSet::default())];
    assert_eq!(hedge(&candidates, Runs::Once).0, [1, 0]);
    // On the bitmap's own index, it can never read more than that does.
    let candidates = [bitmap(), located(IndexSet::of(0))];
    assert_eq!(choose(&candidates, Runs::Once), Choice::One(1));
    assert_eq!(
        choose(&[bitmap(), walk(1500.0)], Runs::Once),
        Choice::One(0)
    );
}

#[test]
fn a_walk_that_must_first_do_most_of_its_rivals_work_gives_way_to_one_that_could_be_short() {
    let after_sort = || Candidate {
        cost: 500.0,
        work: Amount {
            least: 9e3,
            expected: 1.1e4,
            most: TABLE,
        },
        ..walk(1e4)
    };
    let rival = || fetch(Some(0), Amount::exactly(1e4));
    let candidates = [after_sort(), walk(2e4), rival()];
    assert_eq!(hedge(&candidates, Runs::Once).0, [1, 2]);
    assert_eq!(choose(&[after_sort(), rival()], Runs::Once), Choice::One(1));
}
