//! Which of one column's values make a test true.

use code_model::ValueSet;

#[derive(Debug, Clone)]
pub struct Matches {
    pub values: ValueSet,
    /// The values for which the operand is not NULL.
    pub known: ValueSet,
    /// If the matches are too scattered to list, their share of `values`.
    pub share: Option<f64>,
}

impl Matches {
    pub fn listed(values: ValueSet, known: ValueSet) -> Self {
        Self {
            values,
            known,
            share: None,
        }
    }

    /// The known values that do not match.
    pub fn others(self) -> Self {
        match self.share {
            Some(share) => Self {
                share: Some(1.0 - share),
                ..self
            },
            None => Self {
                values: self.values.complement().intersection(&self.known),
                ..self
            },
        }
    }
}
