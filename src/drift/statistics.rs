//! Changes that fall between the sampled pages, and that a later ANALYZE has seen.

use code_estimate::tuning::ANALYZED_ROWS;
use code_model::{Dictionary, Lookup, ValueRange};

use crate::cache::LoadedModel;
use crate::columns::{ModelColumn, ModelledAttribute};
use crate::pg::memory::Scratch;
use crate::pg::{Oid, interrupts, statistics};

const COMMON_VALUES: usize = 100;
/// The share of rows that a new least or greatest value stands for: one bucket of a histogram.
const BEYOND_EXTREME: f64 = 0.01;

/// For each column, the share of a table's rows that its statistics show, and that the model cannot
/// have held. `rows` are the fewer of those then and now, so growth alone shows nothing.
pub fn unexplained_shares(loaded: &LoadedModel, table: Oid, rows: f64) -> Vec<f64> {
    let (scratch, model) = (Scratch::new(), loaded.model());
    let share = |(column, dictionary): (&ModelColumn, &Dictionary)| {
        interrupts::check();
        scratch.run(|| {
            of_column(
                column.attribute()?,
                dictionary,
                table,
                rows / model.scale(),
                model.scale() > 1.0,
            )
        })
    };
    loaded
        .columns
        .iter()
        .zip(model.columns())
        .map(|pair| share(pair).unwrap_or(0.0))
        .collect()
}

fn of_column(
    column: &ModelledAttribute,
    dictionary: &Dictionary,
    table: Oid,
    rows: f64,
    is_sampled: bool,
) -> Option<f64> {
    let ModelledAttribute {
        attribute,
        column_type,
    } = column;
    if column_type.may_fail_to_compare {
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
