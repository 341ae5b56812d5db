use code_estimate::{Bound, Comparand, Drift, FilterClause, Precision, Reason, Relation};

use crate::support::{
    DAY, REGION, Trained, WAREHOUSE, assert_near, between, equals, filter, filtered,
    left_to_postgres,
};

#[test]
fn a_table_with_no_clause_is_counted() {
    let rows = filtered(&Trained::orders().scan(1), []).rows();
    assert_eq!((rows.value, rows.precision), (10_000.0, Precision::Counted));
}

#[test]
fn clauses_that_go_together_are_not_multiplied() {
    let scan = Trained::orders().scan(1);
    let with_warehouse = |warehouse| {
        let clauses = [
            equals(&scan, REGION, 3),
            equals(&scan, WAREHOUSE, warehouse),
        ];
        filtered(&scan, clauses).rows()
    };
    assert_near(with_warehouse(103).value, 500.0);
    assert_eq!(with_warehouse(104).whole(), 1.0);
}

#[test]
fn a_guess_thins_the_rows_and_makes_them_a_guess() {
    let scan = Trained::orders().scan(1);
    let filter = filter(&scan, [equals(&scan, REGION, 3), left_to_postgres()]).with_guess(0.1);
    assert_near(filter.modelled_rows(), 500.0);
    assert_near(filter.rows().value, 50.0);
    assert_eq!(filter.rows().precision, Precision::Guessed);
}

#[test]
fn a_range_with_one_unknown_end_is_left_to_postgres_whole() {
    let scan = Trained::orders().scan(1);
    let bounding = |clause: FilterClause, is_lower| FilterClause {
        bound: Some(Bound {
            operand: 0,
            is_lower,
        }),
        ..clause
    };
    let clauses = [
        bounding(between(&scan, DAY, 50..=99), true),
        bounding(left_to_postgres(), false),
        equals(&scan, REGION, 3),
    ];
    let left: Vec<_> = filter(&scan, clauses).clauses.left_to_postgres().collect();
    assert_eq!(
        left,
        [
            (0, Reason::OppositeBound),
            (1, Reason::NotConstant(Comparand::RunTimeValue))
        ]
    );
}

#[test]
fn a_table_that_has_grown_alike_keeps_its_shares() {
    let drift = Drift {
        rows: 20_000.0,
        changed: 0.5,
        grown: 0.5,
        unlearned: 0.5,
        ..Drift::default()
    };
    let scan = Trained::orders().scan_after(1, drift);
    let rows = filtered(&scan, [equals(&scan, REGION, 3)]).rows();
    assert_near(rows.value, 1000.0);
}

#[test]
fn a_column_that_has_drifted_is_left_to_postgres() {
    let drift = Drift {
        rows: 10_000.0,
        changed: 0.5,
        unlearned: 0.5,
        columns: vec![0.0, 0.5, 0.0],
        ..Drift::default()
    };
    let scan = Trained::orders().scan_after(1, drift);
    let filter = filter(
        &scan,
        [equals(&scan, REGION, 3), between(&scan, DAY, 0..=9)],
    );
    let modelled: Vec<_> = filter.clauses.modelled().map(|(at, _)| at).collect();
    assert_eq!(modelled, [1]);
}

#[test]
fn a_union_adds_whole_rows_and_is_as_precise_as_its_worst_part() {
    let scan = Trained::orders().scan(1);
    let opaque = Relation::Opaque {
        rows: 0.2,
        reason: Reason::NoModel,
    };
    let known = Relation::union(&[filtered(&scan, []), filtered(&scan, [])], None);
    assert_eq!(known.rows().precision, Precision::Counted);
    let rows = Relation::union([&known, &opaque], None).rows();
    assert_eq!((rows.value, rows.precision), (20_001.0, Precision::Guessed));
}
