use code_estimate::{GroupKey, Relation};

use crate::support::{
    DAY, REGION, Trained, WAREHOUSE, assert_near, between, equals, filter, filtered,
    left_to_postgres,
};

fn key(columns: &[usize]) -> GroupKey<'static> {
    GroupKey {
        table: 1,
        columns: columns.to_vec(),
        ..GroupKey::default()
    }
}

#[test]
fn a_column_that_another_decides_adds_no_groups() {
    let all = filtered(&Trained::orders().scan(1), []);
    assert_near(all.distinct(&key(&[REGION, WAREHOUSE])).unwrap(), 20.0);
}

#[test]
fn only_the_values_that_pass_are_counted() {
    let scan = Trained::orders().scan(1);
    let last_days = filtered(&scan, [between(&scan, DAY, 95..=99)]);
    assert_near(last_days.distinct(&key(&[REGION])).unwrap(), 1.0);
    let last_region = filtered(&scan, [equals(&scan, REGION, 19)]);
    assert_near(last_region.distinct(&key(&[DAY])).unwrap(), 5.0);
}

#[test]
fn a_guess_drops_rows_at_random() {
    let scan = Trained::orders().scan(1);
    let thinned = Relation::Filter(filter(&scan, [left_to_postgres()]).with_guess(0.01).into());
    // Each of 100 days loses all its 100 rows with the chance 0.99¹⁰⁰.
    assert_near(thinned.distinct(&key(&[DAY])).unwrap(), 63.4);
}

#[test]
fn a_hidden_column_is_not_counted() {
    let mut orders = Trained::orders();
    orders.hidden_column = Some(REGION);
    let all = filtered(&orders.scan(1), []);
    assert_eq!(all.distinct(&key(&[DAY, REGION])), None);
    assert!(all.distinct(&key(&[DAY])).is_some());
}

#[test]
fn a_union_is_grouped_only_if_one_model_holds_its_parts() {
    let scan = Trained::orders().scan(1);
    let parts = [0..=49, 50..=99].map(|days| filtered(&scan, [between(&scan, DAY, days)]));
    assert!(
        Relation::union(&parts, None)
            .group(&[key(&[REGION])])
            .is_none()
    );
    let pooled = Relation::union(&parts, Some(filter(&scan, [])));
    assert_near(pooled.group(&[key(&[REGION])]).unwrap().rows().value, 20.0);
}

#[test]
fn grouping_sets_are_a_union_of_groups() {
    let all = filtered(&Trained::orders().scan(1), []);
    let sets = [DAY, REGION].map(|column| all.group(&[key(&[column])]).unwrap());
    assert_near(Relation::union(&sets, None).rows().value, 120.0);
}
