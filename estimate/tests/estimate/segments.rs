//! A table of several segments answers as one model of all its rows would.

use code_estimate::{Drift, GroupKey, OrderKey, WalkQuestion};
use fastrand::Rng;

use crate::support::{
    DAY, REGION, Trained, WAREHOUSE, assert_near, between, equals, filter, filtered,
};

/// The orders, and 1,000 more on days 100 to 109. Half are of the new region 20, and half of region 3,
/// which now uses warehouse 104.
fn grown() -> Trained {
    let new = |order: u32| {
        [
            100 + order / 100,
            [20, 3][order as usize % 2],
            [120, 104][order as usize % 2],
        ]
    };
    Trained::orders().and((0..1000).map(new))
}

#[test]
fn filters_are_the_sums_of_the_segments_counts() {
    let mut random = Rng::with_seed(1);
    let mut draw = |rows: u32, shift: u32| {
        let row = |_| {
            let first = shift + random.u32(..12);
            [first, first / 2 + random.u32(..2), random.u32(..4)]
        };
        Vec::from_iter((0..rows).map(row))
    };
    let parts = [draw(3000, 0), draw(40, 20), draw(5000, 6)];
    let table = Trained::on(parts[0].iter().copied()).and(parts[1].iter().copied());
    let scan = table.and(parts[2].iter().copied()).scan(1);
    for _ in 0..300 {
        let ranges = [32, 17, 4].map(|end| {
            let first = random.u32(..end);
            first..=first + random.u32(..end)
        });
        let passes = |row: &&[u32; 3]| (0..3).all(|column| ranges[column].contains(&row[column]));
        let clauses = (0..3).map(|column| between(&scan, column, ranges[column].clone()));
        let truth = parts.iter().flatten().filter(passes).count();
        assert_near(filter(&scan, clauses).rows().value, truth as f64);
    }
}

#[test]
fn new_values_and_new_combinations_add_groups_and_old_ones_do_not() {
    let all = filtered(&grown().scan(1), []);
    for (columns, groups) in [
        (vec![REGION], 21.0),
        (vec![DAY], 110.0),
        (vec![REGION, WAREHOUSE], 22.0),
    ] {
        let key = GroupKey {
            table: 1,
            columns,
            ..GroupKey::default()
        };
        assert_eq!(all.distinct(&key).unwrap().round(), groups);
    }
}

#[test]
fn a_walk_meets_the_segments_rows_in_their_order() {
    let scan = grown().scan(1);
    let rows_read = |region: u32, is_descending: bool| {
        let order = OrderKey {
            column: DAY,
            is_descending,
            has_nulls_first: false,
        };
        let question = WalkQuestion {
            table: 1,
            order: &[order],
            wanted: 10.0,
            is_applied_by_index: &|_| false,
        };
        let walk = filtered(&scan, [equals(&scan, REGION, region)]).walk(&question);
        walk.unwrap().share * scan.rows()
    };
    assert_near(rows_read(20, false), 10_020.0);
    assert_near(rows_read(20, true), 20.0);
    assert_near(rows_read(19, true), 1010.0);
}

#[test]
fn new_rows_take_the_place_of_as_many_removed_ones_like_them() {
    let waiting = |jobs: std::ops::Range<u32>| jobs.map(|job| [job / 100, u32::from(job >= 9800)]);
    let queue = Trained::on(waiting(0..10_000)).and(waiting(10_000..10_200));
    let drift = Drift {
        rows: 10_000.0,
        changed: 0.04,
        removed: 0.04,
        unlearned: 0.04,
        ..Drift::default()
    };
    let scan = queue.scan_after(1, drift);
    assert_near(filter(&scan, [equals(&scan, 1, 1)]).rows().value, 200.0);
}
