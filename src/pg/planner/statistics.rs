//! Hands core a column's statistics with another count of distinct values.

use pgrx::pg_sys;
use pgrx::pg_sys::{AttrNumber as Attno, Datum, Oid, SysCacheIdentifier};

use super::root::Root;
use crate::pg::expr::NodeId;
use crate::pg::relation::Relation;
use crate::pg::{types, value};

// From pg_statistic_d.h, which pgrx does not bind for every version.
const PG_STATISTIC: u32 = 2619;
/// The columns before the arrays, which are never NULL.
const FIXED_COLUMNS: usize = 21;
/// A count this close to ANALYZE's is not worth a copy of the row.
const TOLERANCE: f64 = 0.02;

#[repr(C)]
struct Row {
    relation: Oid,
    column: i16,
    is_inherited: bool,
    null_fraction: f32,
    width: i32,
    distinct: f32,
}

/// Core is about to read a column's statistics.
#[derive(Clone, Copy)]
pub struct StatisticsRead<'h> {
    pub root: Root<'h>,
    /// The table's range table entry.
    pub entry: NodeId,
    pub number: Attno,
    /// The node of the query that made core ask.
    pub asked_for: NodeId,
}

#[derive(Debug, Clone, Copy)]
pub struct Counts {
    pub distinct: f64,
    /// It is the column's part in a count of groups, and holds even if the column is unique.
    pub is_factor: bool,
    /// These two are used only where ANALYZE has left nothing, or left a share.
    pub null_fraction: f64,
    pub table_rows: f64,
}

unsafe extern "C-unwind" {
    // Without pgrx's wrapper, since core calls it.
    fn heap_freetuple(tuple: pg_sys::HeapTuple);
}

/// Returns whether it has filled `variable`. The user must be allowed to see the column's values.
///
/// # Safety
/// The arguments are those of a running `get_relation_stats_hook`.
pub unsafe fn supply(
    entry: &pg_sys::RangeTblEntry,
    column: Attno,
    counts: Counts,
    variable: &mut pg_sys::VariableStatData,
) -> bool {
    let keys = [entry.relid.into(), column.into(), entry.inh.into()];
    // SAFETY: `Row` is the start of the catalog's struct, and only our own copy is changed.
    unsafe {
        let copy_if_off = |tuple| {
            let stored = f64::from((*pg_sys::GETSTRUCT(tuple).cast::<Row>()).distinct);
            let stored = if stored < 0.0 {
                -stored * counts.table_rows
            } else {
                stored
            };
            ((stored - counts.distinct).abs() > TOLERANCE * counts.distinct)
                .then(|| pg_sys::heap_copytuple(tuple))
        };
        let tuple = match types::cached_tuple(SysCacheIdentifier::STATRELATTINH, keys, copy_if_off)
        {
            Some(None) => return false,
            Some(Some(copy)) => copy,
            None => {
                let catalog = Relation::catalog(PG_STATISTIC.into());
                let empty = value::form_tuple(catalog.descriptor(), |index, _| {
                    (index < FIXED_COLUMNS).then(Datum::null)
                });
                (*pg_sys::GETSTRUCT(empty).cast::<Row>()).null_fraction =
                    counts.null_fraction as f32;
                empty
            }
        };
        (*pg_sys::GETSTRUCT(tuple).cast::<Row>()).distinct = counts.distinct.max(1.0) as f32;
        if counts.is_factor {
            variable.isunique = false;
        }
        variable.freefunc = Some(heap_freetuple);
        (variable.statsTuple, variable.acl_ok) = (tuple, true);
    }
    true
}
