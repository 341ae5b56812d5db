//! A key that a scalar subquery looks up in another table.

use std::rc::Rc;

use super::by_class::ByClass;
use super::port::Port;
use crate::estimate::scan::ScanEstimate;
use crate::pg::Attno;

/// The selectivity of `column = (SELECT key FROM other ...)` among the rows that pass `scan`'s
/// modelled clauses.
pub fn lookup_selectivity(
    scan: &Rc<ScanEstimate>,
    column: Attno,
    other: &Rc<ScanEstimate>,
    key: Attno,
) -> Option<f64> {
    let ports = |scan, number| Port::all_of(scan).filter(move |port| port.numbers[..] == [number]);
    let (own, other) = ports(scan, column).find_map(|own| {
        Some((
            ports(other, key).find(|other| other.generation == own.generation)?,
            own,
        ))
        .map(|(other, own)| (own, other))
    })?;
    let counts = [&own, &other]
        .into_iter()
        .find(|port| port.is_referenced)
        .or_else(|| (own.may_know_target() && other.may_know_target()).then_some(&own))?
        .counts();
    let [rows, sought] = [&own, &other].map(|port| port.spread(&port.scan.region, &[]));
    let per_key = ByClass::from_fn(0.0, |class| {
        rows.classes[class] / f64::from(counts.all[class].max(1.0))
    });
    Some(sought.dot(&per_key) / sought.total() / rows.total())
        .filter(|selectivity| selectivity.is_finite())
}
