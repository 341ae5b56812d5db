//! A key that a scalar subquery looks up in another table.

use std::rc::Rc;

use super::key::Key;
use crate::by_class::ByClass;
use crate::filter::Filter;
use crate::table::ColumnNumber;

/// The selectivity of `column = (SELECT key FROM ...)` among the rows that pass the modelled
/// clauses of `filter`. `None` if the two columns are along no link.
pub fn lookup_selectivity(
    filter: &Rc<Filter>,
    column: ColumnNumber,
    subquery: &Rc<Filter>,
    key: ColumnNumber,
) -> Option<f64> {
    let (scanned, sought) =
        Key::all_of(filter, |numbers| numbers == [column]).find_map(|scanned| {
            let mut candidates = Key::all_of(subquery, |numbers| numbers == [key]);
            let sought = candidates.find(|sought| sought.generation == scanned.generation)?;
            Some((scanned, sought))
        })?;
    let keys = if scanned.is_referenced {
        scanned.counts()
    } else if sought.is_referenced {
        sought.counts()
    } else if scanned.may_know_target() && sought.may_know_target() {
        scanned.counts()
    } else {
        return None;
    };
    let [rows, sought_rows] = [&scanned, &sought].map(|key| key.spread(&key.filter.region, &[]));
    let per_key = ByClass::from_fn(0.0, |class| {
        rows.classes[class] / f64::from(keys.all[class].max(1.0))
    });
    let selectivity = sought_rows.dot(&per_key) / sought_rows.total() / rows.total();
    selectivity.is_finite().then_some(selectivity)
}
