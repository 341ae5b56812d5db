//! How far a table has moved from its model. [`crate::changed_rows`] draws the conclusions.

use serde::{Deserialize, Serialize};

/// Every share is of the table's rows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Drift {
    /// Its rows now: exactly those trained on, if nothing has changed.
    pub rows: f64,
    /// The share that was written since the last training or refresh.
    pub changed: f64,
    /// The part of that which was updated or deleted, and the part which is new.
    pub removed: f64,
    pub grown: f64,
    /// The share that the model never saw, which a refresh of the weights does not lower.
    pub unlearned: f64,
    /// The share whose columns go together in a way that the model does not predict.
    pub joint: f64,
    /// For each of the model's columns, the share whose values it does not predict. Empty for none.
    pub columns: Vec<f64>,
    /// PostgreSQL's statistics are newer than the model, and may describe other rows.
    pub has_newer_statistics: bool,
    /// They are also newer than every segment of later rows.
    pub has_statistics_of_all_segments: bool,
    /// It rests on writes that are not committed yet.
    pub is_provisional: bool,
    /// An ANALYZE by its transaction, and for each column the share that only its statistics show
    /// to have changed.
    pub revealed: Option<(u32, Vec<f64>)>,
}

impl Drift {
    /// Of a table none of whose rows the model knows.
    pub fn unknown(rows: f64) -> Self {
        Self {
            rows,
            changed: 1.0,
            grown: 1.0,
            unlearned: 1.0,
            joint: 1.0,
            ..Self::default()
        }
    }

    /// After rows of which nothing is known have come, and make up `share` of the table.
    pub fn grown_by(&self, share: f64) -> Self {
        let with_new = |before: f64| before * (1.0 - share) + share;
        Self {
            rows: self.rows / (1.0 - share).max(f64::EPSILON),
            changed: with_new(self.changed),
            grown: with_new(self.grown),
            unlearned: with_new(self.unlearned),
            ..self.clone()
        }
    }

    /// Of several tables together, each with its weight.
    pub fn combined<'a>(parts: impl Iterator<Item = (f64, &'a Self)> + Clone) -> Self {
        let total: f64 = parts.clone().map(|(weight, _)| weight).sum();
        let mut all = Self::default();
        for (weight, part) in parts {
            let share = weight / total.max(1.0);
            all.rows += part.rows;
            all.changed += share * part.changed;
            all.removed += share * part.removed;
            all.grown += share * part.grown;
            all.unlearned += share * part.unlearned;
            all.joint += share * part.joint;
            all.columns
                .resize(all.columns.len().max(part.columns.len()), 0.0);
            for (sum, of_part) in all.columns.iter_mut().zip(&part.columns) {
                *sum += share * of_part;
            }
        }
        all
    }

    /// The share of rows that the model gets wrong, as far as `columns` go.
    pub fn mispredicted(&self, columns: impl IntoIterator<Item = usize>) -> f64 {
        let of_columns = columns.into_iter().map(|column| self.of_column(column));
        of_columns.fold(self.joint, f64::max)
    }

    pub fn of_column(&self, column: usize) -> f64 {
        self.columns.get(column).copied().unwrap_or(0.0)
    }
}
