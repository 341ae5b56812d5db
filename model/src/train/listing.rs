//! A model of a few rows that is made in milliseconds, because it only lists them.
//!
//! Each row is a rank-one term of its own, so the list is an exact decomposition. It is held as the
//! model's sample, and there are no blocks.

use super::batch;
use super::sampling::Drawing;
use super::source::Source;
use super::survey::{Surveyed, count_items, survey};
use crate::columns::{Coder, Dictionary, Storing};
use crate::error::{Result, TrainError};
use crate::model::Model;
use crate::monitor::Monitor;
use crate::options::{DEFAULT_BINS, Options};

/// It runs on the calling thread alone. Of the options, only the sizes count.
pub fn list_rows<S: Source>(
    source: &S,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<Model<'static>> {
    let Surveyed {
        mut coders,
        mut tallies,
        rows,
    } = survey(source, options, Storing::AllThatFit, monitor)?;
    let mut drawing = Drawing::new(&coders, rows, options.model_bytes() / 2);
    let (mut codes, mut seen) = (vec![0; coders.len()], 0);
    let add_items = |row: &S::Row<'_>| count_items(&mut tallies, row);
    batch::scan(source, (codes.len(), options), add_items, |batch| {
        for row in 0..batch.len() {
            for (column, coder) in coders.iter_mut().enumerate() {
                codes[column] = coder.add(
                    batch.value(row, column),
                    |value| source.sort_key(column, value),
                    &|a: &[u8], b: &[u8]| source.compare(column, a, b),
                );
            }
            drawing.offer(&codes, |column| batch.value(row, column));
            seen += 1;
        }
        monitor.check()
    })?;
    let finish = |coders: Vec<Coder>| -> Vec<Dictionary> {
        coders.into_iter().map(|coder| coder.finish(1.0)).collect()
    };
    let scale = source.drawn().map_or(1.0, |drawn| drawn.scale);
    let mut model = Model {
        rows: seen,
        table_rows: (seen as f64 * scale).round() as u64,
        columns: finish(coders),
        tallies: finish(tallies),
        sample: drawing.finish(),
        ..Model::default()
    };
    if !model.is_listed() {
        let limit = options.model_bytes();
        return Err(TrainError::TooSmall { limit });
    }
    for dictionary in &mut model.columns {
        dictionary.choose_bins(DEFAULT_BINS);
    }
    Ok(model)
}
