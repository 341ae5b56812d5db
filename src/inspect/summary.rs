//! A row of `code_models`.

use serde::{Deserialize, Serialize};

use super::service::Service;
use crate::pg::Oid;
use crate::pg::value::{Value, rounded, row};

/// What cannot be known of a model is `None`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Summary {
    pub service: Service,
    pub columns: Option<usize>,
    pub blocks: Option<usize>,
    pub segments: Option<usize>,
    pub size_bytes: Option<usize>,
    pub trained_rows: Option<u64>,
    pub sample_rows: Option<u64>,
    pub trained_at: Option<i64>,
    pub train_seconds: Option<f64>,
    pub under_row_security: Option<bool>,
    pub changed_fraction: Option<f64>,
    pub drift: Option<f64>,
    pub drifted_columns: Option<Vec<String>>,
}

impl Summary {
    pub fn into_row(self, relation: Oid) -> Vec<Value> {
        // Rounded up, so that no change looks like none.
        let share = |share: f64| (share * 1e4).ceil() / 1e4;
        row![
            relation,
            self.columns,
            self.blocks,
            self.size_bytes,
            self.trained_rows,
            self.trained_at,
            self.train_seconds.map(|seconds| rounded(seconds, 1e3)),
            self.changed_fraction.map(share),
            self.service.state.name(),
            self.sample_rows,
            self.under_row_security,
            self.drift.map(share),
            self.drifted_columns,
            self.service.reason,
            self.segments,
        ]
    }
}
