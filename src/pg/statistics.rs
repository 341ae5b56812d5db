//! What ANALYZE has stored about a column.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::attribute::Attribute;
use super::datum::Storage;
use super::pages::Write;
use super::types;

// From pg_statistic_d.h, which pgrx does not bind for every version.
const COMMON_VALUES: i32 = 1;
const HISTOGRAM: i32 = 2;
const CORRELATION: i32 = 3;

/// Values from a column's `pg_statistic` row, as bytes.
#[derive(Default)]
pub struct ColumnStatistics {
    /// With their frequencies, the most common first.
    pub common: Vec<(Vec<u8>, f64)>,
    /// The least and the greatest of the others.
    pub extremes: Vec<Vec<u8>>,
}

fn with_row<R>(
    table: Oid,
    column: &Attribute,
    read: impl FnOnce(pg_sys::HeapTuple) -> R,
) -> Option<R> {
    let keys = [table.into(), column.number.into(), false.into()];
    // SAFETY: these are the cache's keys.
    unsafe { types::cached_tuple(SysCacheIdentifier::STATRELATTINH, keys, read) }
}

/// The last ANALYZE that covered the column.
pub fn analyzed_by(table: Oid, column: &Attribute) -> Option<Write> {
    // SAFETY: the row is pinned while it is read.
    with_row(table, column, |row| unsafe {
        Write::insertion_of(&*(*row).t_data)
    })
}

/// How closely the column's order follows the order of the rows on disk, from -1 to 1.
pub fn correlation(table: Oid, column: &Attribute) -> Option<f64> {
    let read = |row| {
        let (mut slot, flags) = (
            pg_sys::AttStatsSlot::default(),
            pg_sys::ATTSTATSSLOT_NUMBERS as i32,
        );
        // SAFETY: the row is pg_statistic's, and the slot is read before it is freed.
        unsafe {
            pg_sys::get_attstatsslot(&mut slot, row, CORRELATION, Oid::INVALID, flags);
            let correlation = (slot.nnumbers > 0).then(|| f64::from(*slot.numbers));
            pg_sys::free_attstatsslot(&mut slot);
            correlation
        }
    };
    with_row(table, column, read)?
}

/// At most `limit` common values, and the histogram's ends.
pub fn of_column(table: Oid, column: &Attribute, limit: usize) -> ColumnStatistics {
    let read = |row| {
        // SAFETY: the row is pg_statistic's, and pinned while it is read.
        unsafe {
            ColumnStatistics {
                common: slot(row, column, COMMON_VALUES, |count| {
                    (0..count.min(limit)).collect()
                }),
                extremes: slot(row, column, HISTOGRAM, |count| vec![0, count - 1])
                    .into_iter()
                    .map(|(value, _)| value)
                    .collect(),
            }
        }
    };
    with_row(table, column, read).unwrap_or_default()
}

/// The values that `choose` picks of a slot's, each with its frequency if it has one.
///
/// # Safety
/// `row` is pg_statistic's.
unsafe fn slot(
    row: pg_sys::HeapTuple,
    column: &Attribute,
    kind: i32,
    choose: impl FnOnce(usize) -> Vec<usize>,
) -> Vec<(Vec<u8>, f64)> {
    let numbers = if kind == COMMON_VALUES {
        pg_sys::ATTSTATSSLOT_NUMBERS
    } else {
        0
    };
    let (flags, mut slot) = (
        pg_sys::ATTSTATSSLOT_VALUES | numbers,
        pg_sys::AttStatsSlot::default(),
    );
    // SAFETY: indexes are checked against the slot's counts, and values are copied before it is
    // freed. A slot that was not filled is zeroed.
    unsafe {
        pg_sys::get_attstatsslot(&mut slot, row, kind, Oid::INVALID, flags as i32);
        let mut values = Vec::new();
        if slot.nvalues > 0 && types::base_type(slot.valuetype) == types::base_type(column.type_id)
        {
            let storage = Storage::of(slot.valuetype);
            let datums = std::slice::from_raw_parts(slot.values, slot.nvalues as usize);
            values.extend(choose(datums.len()).into_iter().map(|index| {
                let frequency = (index < slot.nnumbers as usize).then(|| *slot.numbers.add(index));
                (
                    storage.bytes(&datums[index]).to_vec(),
                    frequency.map_or(0.0, f64::from),
                )
            }));
        }
        pg_sys::free_attstatsslot(&mut slot);
        values
    }
}
