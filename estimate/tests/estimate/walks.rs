use code_estimate::{OrderKey, Relation, Walk, WalkQuestion};

use crate::support::{DAY, REGION, Trained, equals, filtered};

fn first_ten_by_day(relation: &Relation, is_descending: bool) -> Option<Walk> {
    let order = OrderKey {
        column: DAY,
        is_descending,
        has_nulls_first: false,
    };
    relation.walk(&WalkQuestion {
        table: 1,
        order: &[order],
        wanted: 10.0,
        is_applied_by_index: &|_| false,
    })
}

#[test]
fn matches_at_the_far_end_make_a_long_walk_one_way_and_a_short_one_the_other() {
    let scan = Trained::orders().scan(1);
    let latecomer = filtered(&scan, [equals(&scan, REGION, 19)]);
    let (oldest_first, newest_first) = (
        first_ten_by_day(&latecomer, false).unwrap(),
        first_ten_by_day(&latecomer, true).unwrap(),
    );
    assert!(oldest_first.is_located() && newest_first.is_located());
    assert!(
        (0.95..0.96).contains(&oldest_first.share),
        "{oldest_first:?}"
    );
    assert!(
        (0.9..=0.95).contains(&oldest_first.least_share),
        "{oldest_first:?}"
    );
    assert!(newest_first.share < 0.01, "{newest_first:?}");
}

#[test]
fn matches_that_are_spread_evenly_make_the_walk_that_postgres_expects() {
    let scan = Trained::orders().scan(1);
    let walk = first_ten_by_day(&filtered(&scan, [equals(&scan, REGION, 3)]), false).unwrap();
    assert!((0.015..0.035).contains(&walk.share), "{walk:?}");
}

#[test]
fn another_table_has_no_walk() {
    let scan = Trained::orders().scan(2);
    assert!(first_ten_by_day(&filtered(&scan, [equals(&scan, REGION, 19)]), false).is_none());
}
