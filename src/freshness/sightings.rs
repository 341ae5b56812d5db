//! Changes that fall between the sampled pages, and that a later ANALYZE has seen.

use code_model::{Dictionary, Place, Span};

use crate::cache::{Column, Stored};
use crate::pg::memory::Scratch;
use crate::pg::{Oid, interrupts, statistics};

/// Rows in ANALYZE's default sample, which sets the noise in core's statistics.
pub const ANALYZED_ROWS: f64 = 30_000.0;
const COMMON_VALUES: usize = 100;
/// One bucket of a default histogram.
const BEYOND_EXTREME: f64 = 0.01;

/// The share of a table's `rows` that its statistics show, and that the model cannot have held.
pub fn unexplained_share(stored: &Stored, table: Oid, rows: f64) -> f64 {
    let scratch = Scratch::new();
    let columns = stored.columns.iter().zip(stored.model().columns());
    let shares = columns.filter_map(|(column, dictionary)| {
        interrupts::check();
        scratch.run(|| of_column(column.as_ref()?, dictionary, table, rows))
    });
    shares.fold(0.0, f64::max)
}

fn of_column(column: &Column, dictionary: &Dictionary, table: Oid, rows: f64) -> Option<f64> {
    let Column {
        attribute,
        column_type,
    } = column;
    if column_type.is_container {
        return None;
    }
    let sighted = statistics::sighted(table, &attribute.counterpart(table)?, COMMON_VALUES);
    let mut comparator = column_type.comparator();
    // At most: the model may hold other tables too, and an interval other values.
    let mut trained_rows = |value: &[u8]| {
        let value = column_type.to_stored(value)?;
        let span = match dictionary.locate(|stored| comparator.compare(stored, value)) {
            Place::Stored(span) | Place::Absent(span) => span,
            Place::Interval { code, .. } => Span::of_code(code as usize),
        };
        Some(dictionary.selectivity(&span.into()) * dictionary.rows() as f64)
    };

    let mut share = 0.0;
    for (value, frequency) in &sighted.common {
        let trained = trained_rows(value)? / rows.max(1.0);
        // Far beyond the noise, since thousands of values are put to this test.
        if trained == 0.0 || *frequency > 2.0 * trained + 20.0 / ANALYZED_ROWS {
            share += frequency - trained;
        }
    }
    let is_unseen = |value: &Vec<u8>| trained_rows(value) == Some(0.0);
    let has_new_extreme = sighted.extremes.iter().any(is_unseen);
    Some(if has_new_extreme {
        share.max(BEYOND_EXTREME)
    } else {
        share
    })
}
