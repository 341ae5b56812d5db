//! What a join must know of a subquery, beyond the filter that stands for it. See `derived`.

use std::rc::Rc;

use code_model::surviving_values;

use crate::by_class::ByClass;
use crate::table::ColumnNumber;

/// A relation's rows by the class of one of its keys.
#[derive(Clone)]
pub(crate) struct KeyRows {
    pub rows: ByClass,
    /// The distinct keys among them.
    pub keys: ByClass,
}

impl KeyRows {
    /// With other `rows`, which are a part of the present ones, or repeat them.
    pub fn with_rows(&self, rows: ByClass) -> Self {
        let keys = self.keys.combined(&rows, f64::min);
        Self { rows, keys }
    }

    /// Keeps each row by the chance that its class has in `shares`.
    pub fn thinned(&self, shares: &ByClass) -> Self {
        let keys = ByClass::from_fn(self.keys.null, |class| {
            let (keys, rows) = (self.keys.classes[class], self.rows.classes[class]);
            if keys > 0.0 {
                surviving_values(keys, rows.max(keys), shares.classes[class])
            } else {
                0.0
            }
        });
        let rows = self.rows.combined(shares, |rows, share| rows * share);
        Self {
            keys: keys.combined(&rows, f64::min),
            rows,
        }
    }
}

pub(crate) trait Derivation {
    /// `None` unless that column of the result is a key with those classes.
    fn key_rows(&self, number: ColumnNumber, generation: i64) -> Option<Rc<KeyRows>>;

    /// The distinct combinations of some of the result's columns.
    fn distinct(&self, numbers: &[ColumnNumber]) -> Option<f64>;

    /// How many subqueries and set operations lie within each other here, with this one.
    fn nesting(&self) -> usize;

    /// Whether a common value has no more rows in the result than a rare one.
    fn is_grouped(&self) -> bool;

    /// Whether the column is the `min` or `max` of each group.
    fn is_extreme(&self, number: ColumnNumber) -> bool;
}
