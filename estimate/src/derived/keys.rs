//! Any relation's rows by the class of a key.

use std::rc::Rc;

use code_model::surviving_values;

use crate::by_class::ByClass;
use crate::derivation::KeyRows;
use crate::filter::Filter;
use crate::join::{Column, Key};
use crate::relation::Relation;
use crate::segment::BinWeights;
use crate::table::ColumnNumber;

/// The keys that are just this column, in each generation of classes.
pub(super) fn keys_on(relation: &Relation, column: Column) -> impl Iterator<Item = Key> {
    let filter = relation.filter_with(column).into_iter();
    filter.flat_map(move |filter| Key::all_of(filter, move |numbers| numbers == [column.number]))
}

/// What a join does to the rows of one of its tables, up to a factor.
pub(super) fn partners(relation: &Relation, filter: &Filter) -> Vec<BinWeights> {
    match relation {
        Relation::Join(join) if filter.derivation.is_none() => {
            join.partners(filter.scan.range_index)
        }
        _ => Vec::new(),
    }
}

/// `key` is one of the relation's. `None` if the model expects no row.
pub(super) fn rows_by_class(relation: &Relation, key: &Key) -> Option<KeyRows> {
    let (filter, total) = (
        &key.filter,
        relation.rows().whole().min(f64::from(f32::MAX)),
    );
    if let Some(of_subquery) = &key.derived {
        return Some(of_subquery.with_rows(of_subquery.rows.with_total(total)?));
    }
    let partners = partners(relation, filter);
    let shares = key.spread(&filter.region, &Vec::from_iter(&partners));
    let rows = shares.with_total(total)?;

    // The table's rows that are in the relation at all, however often.
    let mut present = match relation {
        Relation::Join(join) => {
            let survival = join.survival(key.table());
            key.spread(&filter.region, survival.as_ref().as_slice())
        }
        _ => shares,
    };
    present.scale(filter.whole_rows() / filter.selectivity.max(f64::MIN_POSITIVE));
    let (all, own_keys) = (key.table_rows(), key.own_keys());
    let keys = ByClass::from_fn(rows.null.min(1.0), |class| {
        let keys = own_keys.classes[class];
        let (all, present) = (all.classes[class], present.classes[class]);
        let most = present.min(rows.classes[class]);
        if keys > 0.0 && all > 0.0 {
            surviving_values(keys, all, (present / all).min(1.0)).min(most)
        } else {
            most
        }
    });
    Some(KeyRows { rows, keys })
}

/// The distinct values that a relation has in a column, if that is a key. With `only_referenced`, it
/// must be the unique end of its link.
pub fn distinct_keys(relation: &Relation, column: Column, only_referenced: bool) -> Option<f64> {
    let mut keys = keys_on(relation, column).filter(|key| key.is_referenced || !only_referenced);
    let rows = keys.find_map(|key| rows_by_class(relation, &key))?;
    Some(rows.keys.total().clamp(1.0, relation.rows().whole()))
}

/// For each class, the share of all its keys that are among `present`.
pub(super) fn share_of_keys(key: &Key, present: &ByClass) -> ByClass {
    ByClass::from_fn(0.0, |class| {
        let all = key.growth_of_keys() * f64::from(key.counts().all[class]);
        (present.classes[class] / all.max(1.0)).min(1.0)
    })
}

/// The selectivity of `number = ANY (ARRAY(subquery))` among the rows that pass the modelled clauses
/// of `filter`. `listed` is the subquery's column. `None` if the two are along no link.
pub fn membership_selectivity(
    filter: &Rc<Filter>,
    number: ColumnNumber,
    subquery: &Relation,
    listed: Column,
) -> Option<f64> {
    Key::all_of(filter, |numbers| numbers == [number]).find_map(|scanned| {
        let listed = keys_on(subquery, listed).find(|key| key.shares_classes_with(&scanned))?;
        let share = share_of_keys(&listed, &rows_by_class(subquery, &listed)?.keys);
        Some(
            scanned
                .spread(&filter.region, &[])
                .with_total(1.0)?
                .dot(&share),
        )
    })
}
