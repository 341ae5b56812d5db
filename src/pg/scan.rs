//! Reads some columns of every row.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum};

use super::attribute::Attribute;
use super::datum::{Storage, is_toasted};
use super::memory::Scratch;
use super::relation::Relation;
use super::{interrupts, spi, transaction, types};

/// The wanted columns of the current row.
pub struct Tuple {
    datums: Vec<Option<Datum>>,
    storage: Vec<Storage>,
}

impl Tuple {
    fn new(columns: &[Attribute]) -> Self {
        Self {
            datums: vec![None; columns.len()],
            storage: columns.iter().map(|c| Storage::of(c.type_id)).collect(),
        }
    }

    /// The length of a value that is compressed or stored apart, without fetching it; else 0.
    #[inline]
    pub fn toasted_length(&self, column: usize) -> usize {
        let datum = self.datums[column].filter(|_| self.storage[column] == Storage::Varlena);
        // SAFETY: it is a varlena that lives as long as the tuple is lent out.
        datum.map_or(0, |datum| unsafe {
            match is_toasted(datum.cast_mut_ptr()) {
                true => pg_sys::toast_raw_datum_size(datum) - pg_sys::VARHDRSZ,
                false => 0,
            }
        })
    }

    #[inline]
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        // SAFETY: a tuple is lent out only while its datums and the row's memory context live.
        (self.datums[column].as_ref()).map(|datum| unsafe { self.storage[column].bytes(datum) })
    }
}

/// Scans a table through its access method, in physical order, under the active snapshot. Like
/// ANALYZE, it checks no privileges, applies no policies and takes no predicate locks.
pub fn table<E>(
    table: &Relation,
    columns: &[Attribute],
    mut visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    let own = table.attributes();
    let is_own = |c: &Attribute| {
        own.iter()
            .any(|o| (o.number, o.type_id) == (c.number, c.type_id))
    };
    assert!(table.is_readable() && columns.iter().all(is_own));
    let last = columns.iter().map(|c| c.number).max().unwrap_or(0);
    let (mut tuple, scratch) = (Tuple::new(columns), Scratch::new());
    let mut result = Ok(());
    // SAFETY: the table is open, the slot is its own, and the wanted columns are deformed first.
    unsafe {
        let slot = pg_sys::table_slot_create(table.raw(), null_mut());
        let snapshot = pg_sys::GetActiveSnapshot();
        // Only a scan under an MVCC snapshot takes predicate locks.
        let tests_each = transaction::is_serializable();
        let scanned = if tests_each {
            &raw mut pg_sys::SnapshotAnyData
        } else {
            snapshot
        };
        let scan = pg_sys::table_beginscan_strat(table.raw(), scanned, 0, null_mut(), true, false);
        while result.is_ok()
            && pg_sys::table_scan_getnextslot(
                scan,
                pg_sys::ScanDirection::ForwardScanDirection,
                slot,
            )
        {
            interrupts::check();
            if tests_each && !pg_sys::table_tuple_satisfies_snapshot(table.raw(), slot, snapshot) {
                continue;
            }
            pg_sys::slot_getsomeattrs(slot, last.into());
            for (datum, column) in tuple.datums.iter_mut().zip(columns) {
                let index = column.number as usize - 1;
                *datum = (!*(*slot).tts_isnull.add(index)).then(|| *(*slot).tts_values.add(index));
            }
            result = scratch.run(|| visit(&tuple));
        }
        pg_sys::table_endscan(scan);
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
    result
}

/// Runs `SELECT columns FROM from`, as the current user.
pub fn query<E>(
    from: &str,
    columns: &[Attribute],
    mut visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    let names: Vec<String> = columns
        .iter()
        .map(|c| super::text::quote_identifier(&c.name()))
        .collect();
    let mut tuple = Tuple::new(columns);
    let mut is_checked = false;
    spi::for_each_row(
        &format!("SELECT {} FROM {from}", names.join(", ")),
        0,
        |row| {
            interrupts::check();
            if !std::mem::replace(&mut is_checked, true) {
                let types = row.iter().map(|&(_, type_id)| types::base_type(type_id));
                assert!(types.eq(columns.iter().map(|c| types::base_type(c.type_id))));
            }
            (tuple.datums.iter_mut().zip(row)).for_each(|(datum, column)| *datum = column.0);
            visit(&tuple)
        },
    )
}
