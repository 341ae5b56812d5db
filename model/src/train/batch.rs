//! Gathers a source's rows, so that they can be worked on one column after another.
//!
//! Row by row, each value is looked up in another column's tables, and few of those stay in the
//! processor's cache.

use super::source::{Row, Source};
use crate::columns::MAX_VALUE_BYTES;
use crate::error::Result;
use crate::options::Options;

/// Not a power of two, or a row's codes would all compete for one set of the cache.
const MAX_ROWS: usize = 8000;
const MAX_BYTES: usize = 4 << 20;
/// What is held for each value beside its bytes: its end, and later its code.
const VALUE_BYTES: usize = 6;
/// Marks the end of a NULL.
const NULL: u32 = 1 << 31;

#[derive(Default, Clone)]
struct Column {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

pub(super) struct Batch {
    columns: Vec<Column>,
    pages: Vec<u32>,
    bytes: usize,
}

pub(super) enum Rows<'a> {
    Copied(&'a Batch),
    /// A row that is too long to copy.
    Lent(&'a dyn Row),
}

impl Rows<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Copied(batch) => batch.pages.len(),
            Self::Lent(_) => 1,
        }
    }

    #[inline(always)]
    pub fn value(&self, row: usize, column: usize) -> Option<&[u8]> {
        match self {
            Self::Copied(batch) => {
                let Column { bytes, ends } = &batch.columns[column];
                let start = row.checked_sub(1).map_or(0, |before| ends[before] & !NULL);
                (ends[row] & NULL == 0).then(|| &bytes[start as usize..ends[row] as usize])
            }
            Self::Lent(only) => only.value(column),
        }
    }

    pub fn is_too_long(&self, column: usize) -> bool {
        matches!(self, Self::Lent(only) if only.is_too_long(column))
    }

    pub fn page(&self, row: usize) -> u32 {
        match self {
            Self::Copied(batch) => batch.pages[row],
            Self::Lent(only) => only.page(),
        }
    }
}

impl Batch {
    #[inline]
    fn push(&mut self, row: &impl Row) {
        for (index, Column { bytes, ends }) in self.columns.iter_mut().enumerate() {
            let value = row.value(index);
            // A copy of a known length needs no call.
            match value.unwrap_or_default() {
                value if value.len() == 1 => bytes.push(value[0]),
                value if value.len() == 4 => bytes.extend_from_slice(&value[..4]),
                value if value.len() == 8 => bytes.extend_from_slice(&value[..8]),
                value => bytes.extend_from_slice(value),
            }
            ends.push(bytes.len() as u32 | if value.is_some() { 0 } else { NULL });
            self.bytes += VALUE_BYTES + value.map_or(0, <[u8]>::len);
        }
        self.pages.push(row.page());
    }

    fn flush(&mut self, visit: &mut impl FnMut(&Rows) -> Result<()>) -> Result<()> {
        if !self.pages.is_empty() {
            visit(&Rows::Copied(self))?;
        }
        for Column { bytes, ends } in &mut self.columns {
            // Room that one column once needed is not kept for ever.
            bytes.shrink_to(2 * bytes.len());
            bytes.clear();
            ends.clear();
        }
        self.pages.clear();
        self.bytes = 0;
        Ok(())
    }
}

/// About the most that [`scan`] holds.
pub(super) fn held_bytes(options: &Options) -> usize {
    (options.memory_bytes / 64).min(2 * MAX_BYTES)
}

/// Gives each row to `visit_row` at once, and to `visit_rows` later, in the same order.
pub(super) fn scan<S: Source>(
    source: &S,
    (columns, options): (usize, &Options),
    mut visit_row: impl FnMut(&S::Row<'_>),
    mut visit_rows: impl FnMut(&Rows) -> Result<()>,
) -> Result<()> {
    // With little memory, there may be no room to copy even one row.
    let has_room = columns * MAX_VALUE_BYTES <= held_bytes(options);
    let mut batch = Batch {
        columns: vec![Column::default(); if has_room { columns } else { 0 }],
        pages: Vec::new(),
        bytes: 0,
    };
    // Vectors grow by doubling.
    let max_bytes = held_bytes(options) / 2;
    source.scan(|row| {
        visit_row(row);
        if !has_room || (0..columns).any(|column| row.is_too_long(column)) {
            batch.flush(&mut visit_rows)?;
            return visit_rows(&Rows::Lent(row));
        }
        batch.push(row);
        match batch.pages.len() < MAX_ROWS && batch.bytes < max_bytes {
            true => Ok(()),
            false => batch.flush(&mut visit_rows),
        }
    })?;
    batch.flush(&mut visit_rows)
}
