//! Reads and writes a table as PostgreSQL does its own catalogs: with the latest committed
//! snapshot, and with no SQL, privileges or triggers in between.
//!
//! A scan under that snapshot would take predicate locks on a table that is no system catalog, and
//! could fail a serializable transaction. So it fetches every row version, and tests each itself.

use pgrx::pg_sys::{self, Datum, Oid};

use super::Attno;
use super::datum::Storage;
use super::relation::Relation;
use super::value::{self, Value};

pub struct SysScan<'a> {
    table: &'a Relation,
    scan: pg_sys::SysScanDesc,
    snapshot: pg_sys::Snapshot,
    /// The scan may keep pointing at its keys.
    _keys: Vec<pg_sys::ScanKeyData>,
}

impl<'a> SysScan<'a> {
    /// The rows in which each OID-valued column equals its key. `index` may be invalid.
    pub fn new(
        table: &'a Relation,
        index: Oid,
        keys: impl IntoIterator<Item = (Attno, Oid)>,
    ) -> Self {
        let scan_key = |(column, oid): (Attno, Oid)| {
            let (mut key, equal) = (Default::default(), pg_sys::BTEqualStrategyNumber as u16);
            // SAFETY: it fills the key in.
            unsafe {
                pg_sys::ScanKeyInit(&mut key, column, equal, pg_sys::F_OIDEQ.into(), oid.into());
            }
            key
        };
        // SAFETY: each key holds its OID by value.
        unsafe { Self::with_keys(table, index, keys.into_iter().map(scan_key).collect()) }
    }

    /// # Safety
    /// Each key's function takes its column and its argument, which outlives the scan.
    pub(super) unsafe fn with_keys(
        table: &'a Relation,
        index: Oid,
        mut keys: Vec<pg_sys::ScanKeyData>,
    ) -> Self {
        // SAFETY: the keys outlive the scan, which raises an error if the index lacks a column.
        let (scan, snapshot) = unsafe {
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table.oid()));
            let scan = pg_sys::systable_beginscan(
                table.raw(),
                index,
                !keys.is_empty() && index != Oid::INVALID,
                &raw mut pg_sys::SnapshotAnyData,
                keys.len() as i32,
                keys.as_mut_ptr(),
            );
            (scan, snapshot)
        };
        Self {
            table,
            scan,
            snapshot,
            _keys: keys,
        }
    }

    pub fn next(&mut self) -> Option<Tuple<'_>> {
        // SAFETY: the scan is open, and its tuple is the table's and lasts until the next call.
        unsafe {
            let mut tuple = pg_sys::systable_getnext(self.scan);
            while !tuple.is_null()
                && !pg_sys::table_tuple_satisfies_snapshot(
                    self.table.raw(),
                    (*self.scan).slot,
                    self.snapshot,
                )
            {
                tuple = pg_sys::systable_getnext(self.scan);
            }
            (!tuple.is_null()).then(|| Tuple {
                table: self.table,
                columns: value::deform_tuple(tuple, self.table.descriptor()),
                raw: tuple,
            })
        }
    }
}

impl Drop for SysScan<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the scan is open, and the snapshot registered.
            unsafe {
                pg_sys::systable_endscan(self.scan);
                pg_sys::UnregisterSnapshot(self.snapshot);
            }
        }
    }
}

pub struct Tuple<'a> {
    table: &'a Relation,
    raw: pg_sys::HeapTuple,
    columns: Vec<(Option<Datum>, Oid)>,
}

/// Identifies one version of a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Version {
    pub xmin: u32,
    pub position: u64,
}

impl Tuple<'_> {
    pub fn value(&self, column: usize) -> Value {
        let (datum, type_id) = self.columns[column];
        // SAFETY: the datum and its type come from one descriptor.
        unsafe { Value::from_datum(datum, type_id) }
    }

    pub fn is_stored_apart(&self, column: usize) -> bool {
        let (datum, type_id) = self.columns[column];
        // SAFETY: it is a varlena of the tuple, whose first byte is 1 only in a TOAST pointer.
        Storage::of(type_id) == Storage::Varlena
            && datum
                .is_some_and(|datum| unsafe { pgrx::varlena::varatt_is_1b_e(datum.cast_mut_ptr()) })
    }

    /// The ID of a value in the TOAST table. An update of other columns leaves it as it is.
    pub fn toast_id(&self, column: usize) -> Option<u32> {
        let datum = self.columns[column]
            .0
            .filter(|_| self.is_stored_apart(column))?;
        // SAFETY: a TOAST pointer in a stored tuple is a header and then a `varatt_external`, unaligned.
        let pointer = unsafe {
            let header = datum.cast_mut_ptr::<pg_sys::varattrib_1b_e>();
            (&raw const (*header).va_data)
                .cast::<pg_sys::varatt_external>()
                .read_unaligned()
        };
        Some(pointer.va_valueid.to_u32())
    }

    /// Lends a `bytea` column's content to `read`.
    pub fn with_bytes<R>(&self, column: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        assert_eq!(self.columns[column].1, pg_sys::BYTEAOID);
        let (datum, _) = self.columns[column];
        super::memory::Scratch::new().run(|| match &datum {
            // SAFETY: it is a bytea, detoasted into a context that outlives `read`.
            Some(datum) => read(unsafe { Storage::Varlena.bytes(datum) }),
            None => read(&[]),
        })
    }

    /// # Safety
    /// `T` is the struct of this catalog's rows.
    pub(super) unsafe fn fixed_part<T>(&self) -> &T {
        // SAFETY: the caller vouches for the struct.
        unsafe { &*pg_sys::GETSTRUCT(self.raw).cast() }
    }

    pub fn version(&self) -> Version {
        // SAFETY: the tuple is the scan's current one.
        unsafe {
            Version {
                xmin: (*(*self.raw).t_data).t_choice.t_heap.t_xmin.into(),
                position: pgrx::itemptr::item_pointer_to_u64((*self.raw).t_self),
            }
        }
    }

    pub fn delete(&self) {
        // SAFETY: the tuple is the scan's current one, in this table.
        unsafe { pg_sys::CatalogTupleDelete(self.table.raw(), &raw mut (*self.raw).t_self) };
    }

    /// Replaces some columns, each given after its position. The others are not copied, even if toasted.
    pub fn update(&self, values: &[(usize, &Value)]) {
        let datum = |index: usize, type_id| match values.iter().find(|(column, _)| *column == index)
        {
            Some((_, value)) => value.to_datum(type_id),
            None => self.columns[index].0,
        };
        // SAFETY: each datum is made for its column or taken from it.
        unsafe {
            let tuple = value::form_tuple(self.table.descriptor(), datum);
            pg_sys::CatalogTupleUpdate(self.table.raw(), &raw mut (*self.raw).t_self, tuple);
        }
    }
}

/// Inserts a row of `values`, followed by one `bytea`.
pub fn insert(table: &Relation, values: &[Value], bytes: Vec<u8>) {
    super::memory::Scratch::new().run(|| {
        let bytea = Datum::from(pgrx::rust_byte_slice_to_bytea(&bytes).into_pg());
        drop(bytes);
        let datum = |index: usize, type_id| match values.get(index) {
            Some(value) => value.to_datum(type_id),
            None => (type_id == pg_sys::BYTEAOID).then_some(bytea),
        };
        // SAFETY: each datum is made for its column's type.
        unsafe {
            pg_sys::CatalogTupleInsert(table.raw(), value::form_tuple(table.descriptor(), datum))
        };
    });
}
