//! SQL of our own.

use std::ops::ControlFlow;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Datum, Oid};

use super::erased::Visitor;
use super::memory::Scratch;
use super::value::{self, Value};
use super::{session, text};

const BATCH_ROWS: i64 = 256;

/// Lends each row's datums and types to `visit`, in a context that is reset after each.
pub(super) fn for_each_row(sql: &str, visit: Visitor<[(Option<Datum>, Oid)]>) {
    let (sql, scratch) = (text::to_server(sql), Scratch::new());
    let mut flow = ControlFlow::Continue(());
    // SAFETY: SPI's documented sequence; each batch is read before it is freed.
    unsafe {
        pg_sys::SPI_connect();
        let options = pg_sys::CURSOR_OPT_NO_SCROLL as i32;
        let cursor = pg_sys::SPI_cursor_open_with_args(
            null(),
            sql.as_ptr(),
            0,
            null_mut(),
            null_mut(),
            null(),
            true,
            options,
        );
        while flow.is_continue() {
            pg_sys::SPI_cursor_fetch(cursor, true, BATCH_ROWS);
            let (batch, rows) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
            if rows == 0 {
                break;
            }
            flow = (0..rows).try_for_each(|row| {
                scratch.run(|| {
                    visit(&value::deform_tuple(
                        *(*batch).vals.add(row),
                        (*batch).tupdesc,
                    ))
                })
            });
            pg_sys::SPI_freetuptable(batch);
        }
        pg_sys::SPI_cursor_close(cursor);
        pg_sys::SPI_finish();
    }
}

/// All rows of a query with a small result. It may run in parallel.
pub fn select(sql: &str) -> Vec<Vec<Value>> {
    run(sql, true)
}

/// Runs a statement that is no plain SELECT, under a new snapshot, and returns any rows.
pub fn execute(sql: &str) -> Vec<Vec<Value>> {
    run(sql, false)
}

/// Like [`select`], for SQL that names only PostgreSQL's own objects without their schema.
pub fn select_in_catalog(sql: &str) -> Vec<Vec<Value>> {
    session::with_settings(&[(c"search_path", c"pg_catalog, pg_temp")], || select(sql))
}

fn run(sql: &str, is_read_only: bool) -> Vec<Vec<Value>> {
    let sql = text::to_server(sql);
    // SAFETY: SPI's documented sequence; the rows are copied before SPI_finish frees them.
    unsafe {
        pg_sys::SPI_connect();
        let status = pg_sys::SPI_execute(sql.as_ptr(), is_read_only, 0);
        assert!(status > 0, "SPI refused a statement with {status}");
        let table = pg_sys::SPI_tuptable;
        let count = table.as_ref().map_or(0, |table| table.numvals as usize);
        let row = |index| {
            let columns = value::deform_tuple(*(*table).vals.add(index), (*table).tupdesc);
            columns
                .into_iter()
                .map(|(datum, type_id)| Value::from_datum(datum, type_id))
                .collect()
        };
        let rows = (0..count).map(row).collect();
        pg_sys::SPI_finish();
        rows
    }
}
