//! The columns that a model has for the parts of a `tsvector` or a range.

use code_estimate::Reason;

use super::operand::Columns;
use crate::columns::{Derivation, Part};
use crate::pg::expr::Expr;

/// The model's columns for one `tsvector` or range.
pub struct Parts<'a> {
    pub columns: Columns<'a>,
    /// The column that holds its whole values.
    whole: usize,
    parts: Vec<(usize, &'a Part)>,
}

impl<'a> Parts<'a> {
    /// `None` unless `expr` is a column or a named expression that has parts.
    pub fn of(columns: Columns<'a>, expr: Expr) -> Option<Self> {
        let loaded = &columns.binding.loaded;
        let (whole, _) = columns.leaf(expr)?;
        let is_of_whole = |column: usize| loaded.columns[column].is_part_of(&loaded.columns[whole]);
        let parts: Vec<_> = (loaded.derived())
            .filter_map(|(column, derived)| match &derived.derivation {
                Derivation::Part { part, .. } if is_of_whole(column) => Some((column, part)),
                _ => None,
            })
            .collect();
        (!parts.is_empty()).then_some(Self {
            columns,
            whole,
            parts,
        })
    }

    /// Whether the model stores every whole value, so that any operator can be tried on them.
    pub fn is_verbatim(&self) -> bool {
        self.columns.dictionary(self.whole).is_verbatim()
    }

    /// Each part after its column. All read the same attributes, so one privilege covers them.
    pub fn all(&self) -> impl Iterator<Item = (usize, &'a Part)> {
        self.parts.iter().copied()
    }

    /// The column of a part, if its values may be used.
    pub fn column(&self, wanted: &Part) -> Result<usize, Reason> {
        let found = self.all().find(|(_, part)| *part == wanted);
        let (column, _) = found.ok_or(Reason::NotModelled)?;
        self.columns.permitted(column)?;
        Ok(column)
    }
}
