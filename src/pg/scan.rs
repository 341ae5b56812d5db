//! Reads some columns of every row, or of some.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, AttrNumber as Attno, Datum};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::attribute::Attribute;
use super::datum::{Storage, is_toasted};
use super::erased::{self, Visitor};
use super::memory::Scratch;
use super::pages::Insertion;
use super::relation::Relation;
use super::{interrupts, spi, transaction, types};

/// The wanted columns of the current row.
pub struct Tuple {
    datums: Vec<Option<Datum>>,
    storage: Vec<Storage>,
    /// The page that holds it, if it was drawn by pages.
    pub page: u32,
}

impl Tuple {
    fn new(columns: &[Attribute]) -> Self {
        Self {
            datums: vec![None; columns.len()],
            page: 0,
            storage: columns.iter().map(|c| Storage::of(c.type_id)).collect(),
        }
    }

    pub(super) fn datum(&self, column: usize) -> Option<Datum> {
        self.datums[column]
    }

    /// # Safety
    /// `slot` holds a row of a table that has `columns`.
    #[inline]
    unsafe fn load(
        &mut self,
        slot: *mut pg_sys::TupleTableSlot,
        columns: &[Attribute],
        last: Attno,
    ) {
        // SAFETY: the slot is deformed up to the last of the columns.
        unsafe {
            pg_sys::slot_getsomeattrs(slot, last.into());
            for (datum, column) in self.datums.iter_mut().zip(columns) {
                let index = column.number as usize - 1;
                *datum = (!*(*slot).tts_isnull.add(index)).then(|| *(*slot).tts_values.add(index));
            }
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

/// Asserts that the table has the columns, and returns the last one's number.
fn last_of(table: &Relation, columns: &[Attribute]) -> Attno {
    let own = table.attributes();
    let is_own = |c: &Attribute| {
        own.iter()
            .any(|o| (o.number, o.type_id) == (c.number, c.type_id))
    };
    assert!(table.is_readable() && columns.iter().all(is_own));
    columns.iter().map(|c| c.number).max().unwrap_or(0)
}

/// A number from 0 to 1 that looks random, and is always the same for one place.
#[inline]
pub fn lot(page: u32, place: usize) -> f64 {
    (xxh3_64_with_seed(&place.to_le_bytes(), page.into()) >> 11) as f64 / (1_u64 << 53) as f64
}

#[derive(Clone, Copy)]
pub enum Visibility {
    ActiveSnapshot,
    /// What is committed now, and what this transaction has written.
    Latest,
}

/// A row version that may be read.
#[derive(Clone, Copy)]
pub struct Place {
    pub page: u32,
    /// Its position on the page, among so many.
    pub index: usize,
    pub places: usize,
    pub insertion: Insertion,
}

/// Like [`table`], for the rows on some pages of a heap that pass `is_drawn`. The pages must be
/// below the count that [`Relation::size`] gave under the present lock.
pub fn pages<E>(
    heap: &Relation,
    columns: &[Attribute],
    visibility: Visibility,
    mut pages: impl Iterator<Item = u32>,
    is_drawn: impl Fn(Place) -> bool,
    visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    erased::until_error(visit, |visit| {
        read_pages(heap, columns, visibility, &mut pages, &is_drawn, visit)
    })
}

fn read_pages(
    heap: &Relation,
    columns: &[Attribute],
    visibility: Visibility,
    pages: &mut dyn Iterator<Item = u32>,
    is_drawn: &dyn Fn(Place) -> bool,
    visit: Visitor<Tuple>,
) {
    assert!(heap.is_heap());
    let last = last_of(heap, columns);
    let (mut tuple, scratch, mut visible) = (Tuple::new(columns), Scratch::new(), Vec::new());
    // SAFETY: visibility is tested under the page's lock, and the pin then keeps those rows in
    // place, as in a heap scan. After an error, the abort releases the pin and the snapshot.
    unsafe {
        let snapshot = pg_sys::RegisterSnapshot(match visibility {
            Visibility::ActiveSnapshot => pg_sys::GetActiveSnapshot(),
            Visibility::Latest => pg_sys::GetCatalogSnapshot(heap.oid()),
        });
        let slot = pg_sys::table_slot_create(heap.raw(), null_mut());
        let ring = pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD);
        for page in pages {
            interrupts::check();
            let (fork, mode) = (
                pg_sys::ForkNumber::MAIN_FORKNUM,
                pg_sys::ReadBufferMode::RBM_NORMAL,
            );
            let buffer = pg_sys::ReadBufferExtended(heap.raw(), fork, page, mode, ring);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let header = pg_sys::BufferGetPage(buffer).cast::<pg_sys::PageHeaderData>();
            let items = super::pages::items(header);
            visible.clear();
            for (place, item) in items.iter().enumerate() {
                if item.lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let fields = header.byte_add(item.lp_off() as usize).cast();
                let candidate = Place {
                    page,
                    index: place,
                    places: items.len(),
                    insertion: Insertion::of(&*fields),
                };
                if is_drawn(candidate) {
                    let mut row = pg_sys::HeapTupleData {
                        t_len: item.lp_len(),
                        t_tableOid: heap.oid(),
                        t_data: fields,
                        ..Default::default()
                    };
                    pgrx::itemptr::item_pointer_set_all(&mut row.t_self, page, place as u16 + 1);
                    if pg_sys::HeapTupleSatisfiesVisibility(&mut row, snapshot, buffer) {
                        visible.push(row);
                    }
                }
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            tuple.page = page;
            let flow = visible.iter_mut().try_for_each(|row| {
                pg_sys::ExecStoreBufferHeapTuple(row, slot, buffer);
                tuple.load(slot, columns, last);
                scratch.run(|| visit(&tuple))
            });
            pg_sys::ReleaseBuffer(buffer);
            if flow.is_break() {
                break;
            }
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::FreeAccessStrategy(ring);
        pg_sys::UnregisterSnapshot(snapshot);
    }
}

/// Scans a table through its access method, in physical order, under the active snapshot. Like
/// ANALYZE, it checks no privileges, applies no policies and takes no predicate locks.
pub fn table<E>(
    table: &Relation,
    columns: &[Attribute],
    visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    erased::until_error(visit, |visit| read_table(table, columns, visit))
}

fn read_table(table: &Relation, columns: &[Attribute], visit: Visitor<Tuple>) {
    let last = last_of(table, columns);
    let (mut tuple, scratch) = (Tuple::new(columns), Scratch::new());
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
        while pg_sys::table_scan_getnextslot(
            scan,
            pg_sys::ScanDirection::ForwardScanDirection,
            slot,
        ) {
            interrupts::check();
            if tests_each && !pg_sys::table_tuple_satisfies_snapshot(table.raw(), slot, snapshot) {
                continue;
            }
            tuple.load(slot, columns, last);
            if scratch.run(|| visit(&tuple)).is_break() {
                break;
            }
        }
        pg_sys::table_endscan(scan);
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
}

/// Runs `SELECT columns FROM from`, as the current user.
pub fn query<E>(
    from: &str,
    columns: &[Attribute],
    visit: impl FnMut(&Tuple) -> Result<(), E>,
) -> Result<(), E> {
    erased::until_error(visit, |visit| read_query(from, columns, visit))
}

fn read_query(from: &str, columns: &[Attribute], visit: Visitor<Tuple>) {
    let names: Vec<String> = columns
        .iter()
        .map(|c| super::text::quote_identifier(&c.name()))
        .collect();
    let mut tuple = Tuple::new(columns);
    let mut is_checked = false;
    spi::for_each_row(
        &format!("SELECT {} FROM {from}", names.join(", ")),
        &mut |row| {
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
