//! Looks values up in a table's primary key, with no query and so with none of its owner's code.

use pgrx::pg_sys::{self, Oid};

use super::Attno;
use super::attribute::Attribute;
use super::datum::Storage;
use super::relation::{Lock, Relation};
use super::sys_scan::SysScan;
use super::types::{self, Btree};

pub struct PrimaryKey<'a> {
    table: &'a Relation,
    index: Relation,
    column: Attno,
    collation: Oid,
    /// The function that compares a key with a value, and the type that it takes the value as.
    equality: Oid,
    operand_type: Oid,
    storage: Storage,
    buffer: Vec<u64>,
}

impl<'a> PrimaryKey<'a> {
    /// `None` unless `table` is a heap whose primary key starts with `column`, and that key can be
    /// compared with values of `value_type`.
    pub fn open(table: &'a Relation, column: &Attribute, value_type: Oid) -> Option<Self> {
        let is_primary_key = |index: &Relation| {
            // SAFETY: an open index has its row of pg_index, which names at least one column.
            unsafe {
                let row = &*(*index.raw()).rd_index;
                row.indisprimary && row.indisvalid && *row.indkey.values.as_ptr() == column.number
            }
        };
        if !table.is_heap() || !table.is_readable() {
            return None;
        }
        let index = (table.indexes().into_iter())
            .filter_map(|index| Relation::peek(index, Lock::Read))
            .find(is_primary_key)?;
        let operand_type = Btree::of(value_type)?.input_type;
        // SAFETY: an open index has these for each key column, and the rest are catalog look-ups.
        let (equality, collation) = unsafe {
            let index = &*index.raw();
            let operator = types::valid(pg_sys::get_opfamily_member(
                *index.rd_opfamily,
                *index.rd_opcintype,
                operand_type,
                pg_sys::BTEqualStrategyNumber as i16,
            ))?;
            (pg_sys::get_opcode(operator), *index.rd_indcollation)
        };
        Some(Self {
            table,
            index,
            column: column.number,
            collation,
            equality,
            operand_type,
            storage: Storage::of(value_type),
            buffer: Vec::new(),
        })
    }

    /// Whether a committed row has this key. `value` comes from a column of the values' type.
    pub fn contains(&mut self, value: &[u8]) -> bool {
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: the function is the index's own for these two types, and the buffer that holds
        // the argument is not touched until the scan has ended.
        let mut scan = unsafe {
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                self.column,
                pg_sys::BTEqualStrategyNumber as u16,
                self.operand_type,
                self.collation,
                self.equality,
                self.storage.datum(value, &mut self.buffer),
            );
            SysScan::with_keys(self.table, self.index.oid(), vec![key])
        };
        scan.next().is_some()
    }
}
