//! Progress that other connections can read. An extension cannot add a command type, so training
//! reports as an ANALYZE, in parameters that ANALYZE leaves alone; `code_progress` reads those.

use pgrx::pg_sys::{self, Oid};

const ANALYZE_PHASE: i32 = 0;
const ACQUIRING_ROWS: i64 = 1;
const COMPUTING_EXTENDED_STATISTICS: i64 = 4;
const MARKER: i32 = 16;
const PHASE: i32 = 17;
const DONE: i32 = 18;
const TOTAL: i32 = 19;
/// "CoDe" in ASCII.
const MARKER_VALUE: i64 = 0x436f_4465;

/// Ends the report when dropped.
pub struct Report(());

impl Report {
    pub fn start(relation: Oid) -> Self {
        // SAFETY: it writes this backend's own status entry.
        unsafe {
            pg_sys::pgstat_progress_start_command(
                pg_sys::ProgressCommandType::PROGRESS_COMMAND_ANALYZE,
                relation,
            )
        };
        Self(())
    }

    pub fn update(&self, phase: i64, is_reading: bool, done: u64, total: u64) {
        let core_phase = if is_reading {
            ACQUIRING_ROWS
        } else {
            COMPUTING_EXTENDED_STATISTICS
        };
        let indexes = [ANALYZE_PHASE, MARKER, PHASE, DONE, TOTAL];
        let values = [
            core_phase,
            MARKER_VALUE,
            phase,
            done as i64,
            total.max(done) as i64,
        ];
        // SAFETY: the arrays are of one length, and the indexes are below the 20 parameters.
        unsafe {
            pg_sys::pgstat_progress_update_multi_param(
                indexes.len() as i32,
                indexes.as_ptr(),
                values.as_ptr(),
            )
        };
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        // SAFETY: it writes this backend's own status entry, and raises no error.
        unsafe { pg_sys::pgstat_progress_end_command() };
    }
}
