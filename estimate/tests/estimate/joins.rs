//! Joins along no link. Those along one need the catalog, and are in the cluster tests.

use std::rc::Rc;

use code_estimate::{
    Clauses, Column, Comparator, Effort, Equalities, Equality, IndexSet, JoinGraph, JoinKind,
    JoinMethod, JoinStep, Relation, Surroundings,
};

use crate::support::{REGION, Trained, assert_near, equals, filtered};

/// PostgreSQL takes each clause or filter to pass half of the rows.
struct Halves;

impl Surroundings for Halves {
    fn selectivity_of_clauses(&self, positions: &[usize]) -> f64 {
        0.5_f64.powi(positions.len() as i32)
    }

    fn selectivity_of_filters(&self, positions: &[usize]) -> f64 {
        self.selectivity_of_clauses(positions)
    }

    fn listed(&self, _: usize) -> Option<code_estimate::Listed> {
        None
    }

    fn clauses_on(&self, _: usize) -> Option<Clauses> {
        None
    }

    fn comparator(&self, _: [Column; 2]) -> Option<Comparator<'_>> {
        Some(Box::new(|a, b| a.cmp(b)))
    }
}

const OF_ORDERS: Column = Column {
    table: 1,
    number: REGION as i16,
};
const OF_SHOPS: Column = Column {
    table: 2,
    number: 0,
};
const SAME_REGION: Option<[Column; 2]> = Some([OF_ORDERS, OF_SHOPS]);

/// Joins the orders with 60 shops: two in each of the regions 15 to 44. Five of those regions
/// have orders, 500 each.
fn rows(
    kind: JoinKind,
    clauses: &[Option<[Column; 2]>],
    filters: &[Option<Column>],
) -> Option<f64> {
    let shops = Trained::on((0..60).map(|shop| [15 + shop / 2, shop % 2]));
    rows_with(filtered(&shops.scan(2), []), kind, clauses, filters)
}

fn rows_with(
    shops: Relation,
    kind: JoinKind,
    clauses: &[Option<[Column; 2]>],
    filters: &[Option<Column>],
) -> Option<f64> {
    let sides = [filtered(&Trained::orders().scan(1), []), shops];
    let mut equalities = Equalities::default();
    equalities.add(&Equality {
        columns: [OF_ORDERS, OF_SHOPS].into_iter().collect(),
        has_constant: false,
    });
    let members = sides.iter().map(|side| Rc::clone(side.filter().unwrap()));
    let graph = JoinGraph::new(members.collect(), equalities, Vec::new());
    let tables = [IndexSet::of(1), IndexSet::of(2)];
    let estimate = graph.estimate(&JoinStep {
        kind,
        sides: [0, 1].map(|side| sides[side].as_side(&tables[side])),
        clauses,
        filters,
        effort: Effort::Full,
        may_count_distinct: true,
        surroundings: &Halves,
    })?;
    assert_eq!(estimate.method, JoinMethod::Values);
    Some(estimate.rows.value)
}

#[test]
fn each_kind_of_join_counts_the_values_that_both_sides_have() {
    for (kind, truth) in [
        (JoinKind::Inner, 5000.0),
        (JoinKind::Semi, 2500.0),
        (JoinKind::Anti, 7500.0),
        (JoinKind::Left, 12_500.0),
        (JoinKind::Full, 12_550.0),
    ] {
        assert_near(rows(kind, &[SAME_REGION], &[]).unwrap(), truth);
    }
}

#[test]
fn an_empty_side_matches_nothing() {
    let shops = Trained::on((0..10).map(|shop| [shop, shop])).scan(2);
    let none = filtered(&shops, [equals(&shops, 0, 1), equals(&shops, 1, 2)]);
    for (kind, truth) in [
        (JoinKind::Inner, 0.0),
        (JoinKind::Semi, 0.0),
        (JoinKind::Anti, 10_000.0),
        (JoinKind::Left, 10_000.0),
        (JoinKind::Full, 10_000.0),
    ] {
        assert_eq!(
            rows_with(none.clone(), kind, &[SAME_REGION], &[]),
            Some(truth)
        );
    }
}

#[test]
fn a_left_join_that_keeps_only_nulls_is_an_anti_join() {
    let unmatched = rows(JoinKind::Left, &[SAME_REGION], &[Some(OF_SHOPS)]);
    assert_near(unmatched.unwrap(), 7500.0);
}

#[test]
fn another_clause_thins_each_rows_matches() {
    let clauses = [SAME_REGION, None];
    assert_near(rows(JoinKind::Inner, &clauses, &[]).unwrap(), 2500.0);
    // Three in four orders keep at least one of their two shops.
    assert_near(rows(JoinKind::Semi, &clauses, &[]).unwrap(), 1875.0);
}

#[test]
fn a_join_that_equates_nothing_is_left_to_postgres() {
    assert_eq!(rows(JoinKind::Inner, &[None], &[]), None);
}
