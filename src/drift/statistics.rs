//! Changes that fall between the sampled pages, and that a later ANALYZE has seen.

use code_model::{Dictionary, Lookup, ValueRange};

use crate::cache::LoadedModel;
use crate::columns::ModelledAttribute;
use crate::pg::memory::Scratch;
use crate::pg::{Oid, interrupts, statistics};

/// Rows in ANALYZE's default sample, which sets the noise in core's statistics.
pub const ANALYZED_ROWS: f64 = 30_000.0;
const COMMON_VALUES: usize = 100;
/// The share of rows that a new least or greatest value stands for: one bucket of a histogram.
const BEYOND_EXTREME: f64 = 0.01;

/// The share of a table's `rows` that its statistics show, and that the model cannot have held.
pub fn unexplained_share(loaded: &LoadedModel, table: Oid, rows: f64) -> f64 {
    let scratch = Scratch::new();
    let columns = loaded.columns.iter().zip(loaded.model().columns());
    let shares = columns.filter_map(|(column, dictionary)| {
        interrupts::check();
        scratch.run(|| of_column(column.attribute()?, dictionary, table, rows))
    });
    shares.fold(0.0, f64::max)
}

fn of_column(
    column: &ModelledAttribute,
    dictionary: &Dictionary,
    table: Oid,
    rows: f64,
) -> Option<f64> {
    let ModelledAttribute {
        attribute,
        column_type,
    } = column;
    if column_type.is_container {
        return None;
    }
    let analyzed = statistics::of_column(table, &attribute.counterpart(table)?, COMMON_VALUES);
    let mut comparator = column_type.comparator();
    // An upper bound: the count includes sibling partitions, and other values in the same interval.
    let mut trained_rows = |value: &[u8]| {
        let value = column_type.to_stored(value)?;
        let range = match dictionary.locate(|stored| comparator.compare(stored, value)) {
            Lookup::Stored(range) | Lookup::Absent(range) => range,
            Lookup::Interval { code, .. } => ValueRange::of_code(code as usize),
        };
        Some(dictionary.selectivity(&range.into()) * dictionary.rows() as f64)
    };

    let mut share = 0.0;
    for (value, frequency) in &analyzed.common {
        let trained = trained_rows(value)? / rows.max(1.0);
        // Far beyond the noise, since thousands of values are put to this test.
        if trained == 0.0 || *frequency > 2.0 * trained + 20.0 / ANALYZED_ROWS {
            share += frequency - trained;
        }
    }
    let is_unseen = |value: &Vec<u8>| trained_rows(value) == Some(0.0);
    let has_new_extreme = analyzed.extremes.iter().any(is_unseen);
    Some(if has_new_extreme {
        share.max(BEYOND_EXTREME)
    } else {
        share
    })
}
