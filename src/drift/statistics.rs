//! Changes that fall between the sampled pages, and that a later ANALYZE has seen.

use code_estimate::tuning::ANALYZED_ROWS;
use code_model::{Lookup, ValueRange};

use crate::cache::LoadedModel;
use crate::columns::ModelledAttribute;
use crate::pg::memory::Scratch;
use crate::pg::{Oid, interrupts, statistics};

const COMMON_VALUES: usize = 100;
/// The share of rows that a new least or greatest value stands for: one bucket of a histogram.
pub(super) const BEYOND_EXTREME: f64 = 0.01;

/// For each column, the share of a table's rows that its statistics show, and that the model cannot
/// have held. `rows` are the fewer of those then and now, so growth alone shows nothing.
pub fn unexplained_shares(loaded: &LoadedModel, table: Oid, rows: f64) -> Vec<f64> {
    let scratch = Scratch::new();
    let share = |column: usize| {
        interrupts::check();
        scratch
            .run(|| of_column(loaded, column, table, rows))
            .unwrap_or(0.0)
    };
    (0..loaded.columns.len()).map(share).collect()
}

fn of_column(loaded: &LoadedModel, column: usize, table: Oid, rows: f64) -> Option<f64> {
    let models = || loaded.segments.iter().map(|segment| segment.model());
    let is_sampled = models().any(|model| model.scale() > 1.0);
    let ModelledAttribute {
        attribute,
        column_type,
    } = loaded.columns[column].attribute()?;
    if column_type.may_fail_to_compare {
        return None;
    }
    let analyzed = statistics::of_column(table, &attribute.counterpart(table)?, COMMON_VALUES);
    let mut comparator = column_type.comparator();
    // An upper bound: the count includes sibling partitions, and other values in the same interval.
    let mut trained_rows = |value: &[u8]| {
        let value = column_type.to_stored(value)?;
        let mut rows = 0.0;
        for model in models() {
            let dictionary = &model.columns()[column];
            let range = match dictionary.locate(|stored| comparator.compare(stored, value)) {
                Lookup::Stored(range) | Lookup::Absent(range) => range,
                Lookup::Interval { code, .. } => ValueRange::of_code(code as usize),
            };
            rows += dictionary.selectivity(&range.into()) * model.table_rows() as f64;
        }
        Some(rows)
    };

    let mut share = 0.0;
    for (value, frequency) in &analyzed.common {
        let trained = trained_rows(value)? / rows.max(1.0);
        // Far beyond the noise, since thousands of values are put to this test.
        let noise = if is_sampled {
            BEYOND_EXTREME
        } else {
            20.0 / ANALYZED_ROWS
        };
        if (trained == 0.0 && !is_sampled) || *frequency > 2.0 * trained + noise {
            share += frequency - trained;
        }
    }
    let is_unseen = |value: &Vec<u8>| trained_rows(value) == Some(0.0);
    let has_new_extreme = !is_sampled && analyzed.extremes.iter().any(is_unseen);
    Some(if has_new_extreme {
        share.max(BEYOND_EXTREME)
    } else {
        share
    })
}
