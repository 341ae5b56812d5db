//! The side of a comparison that reads a modelled column.

use code_model::Dictionary;

use crate::columns::ColumnType;
use crate::pg::Oid;
use crate::pg::datum::Function;

pub struct Operand<'a> {
    /// The relation that the model was trained on, and the column's place in it.
    pub model: Oid,
    pub index: usize,
    pub column_type: &'a ColumnType,
    pub dictionary: &'a Dictionary<'a>,
    /// Functions with their collations, innermost first.
    pub casts: Vec<(Oid, Oid)>,
}

impl Operand<'_> {
    pub fn cast_functions(&self) -> Vec<Function> {
        self.casts
            .iter()
            .map(|&(function, collation)| Function::new(function, collation))
            .collect()
    }
}
