//! An operand as a function of a stored value.

use std::borrow::Cow;

use code_estimate::Reason;
use code_model::MAX_VALUE_BYTES;
use pgrx::pg_sys as oids;
use smallvec::SmallVec;

use super::operand::{Operand, Reading, Wrapping};
use super::paths;
use crate::columns::document;
use crate::error;
use crate::pg::datum;
use crate::pg::datum::Storage;
use crate::pg::formula::Formula;

/// Callers keep over a thousand results at once.
const MAX_RESULT_BYTES: usize = 8 * MAX_VALUE_BYTES;

pub type Bytes = SmallVec<[u8; 24]>;

/// It may raise any error.
pub struct Applied<'a> {
    operand: &'a Operand<'a>,
    formula: Option<Formula>,
}

impl<'a> Applied<'a> {
    /// What is inside a container is not stored, so no function may look at one.
    pub fn check(operand: &Operand) -> Result<(), Reason> {
        let containers =
            || paths::of_types(operand.dictionary, document::ARRAY..document::OBJECT + 1);
        let is_blind = match operand.reading {
            Reading::Json => operand.dictionary.selectivity(&containers()) > 0.0,
            Reading::Text => operand.dictionary.selectivity(&containers()) > document::NEGLIGIBLE,
            Reading::Stored | Reading::LengthOrNull => false,
        };
        let is_type_test = operand.expr.function().is_some_and(|function| {
            [oids::F_JSONB_TYPEOF, oids::F_JSON_TYPEOF].contains(&function.to_u32())
        });
        if is_blind && !is_type_test {
            Err(Reason::Unsupported)
        } else {
            Ok(())
        }
    }

    pub fn new(operand: &'a Operand<'a>) -> Self {
        let formula = (operand.wrapping != Wrapping::Bare)
            .then(|| Formula::new(operand.expr, &[operand.leaf]));
        Self { operand, formula }
    }

    pub fn storage(&self) -> Storage {
        Storage::of(self.operand.expr.type_id())
    }

    /// `None` is NULL, as an argument and as a result.
    #[inline]
    pub fn of(&mut self, stored: Option<&[u8]>) -> Option<Bytes> {
        let Operand {
            column_type,
            reading,
            leaf,
            ..
        } = self.operand;
        let input: Option<Cow<[u8]>> = stored.and_then(|stored| match reading {
            Reading::Stored => Some(column_type.to_datum_bytes(stored).into()),
            Reading::LengthOrNull => (datum::integer(stored) != 0).then_some(stored.into()),
            Reading::Text => document::to_text(stored),
            Reading::Json => {
                Some(datum::from_text(&document::to_json(stored), leaf.type_id()).into())
            }
        });
        let result = match &mut self.formula {
            Some(formula) => formula.of_bytes(input.as_deref())?,
            None => input.as_deref()?,
        };
        if result.len() > MAX_RESULT_BYTES {
            let message = format!("a result has {} bytes", result.len());
            error::raise(error::PAST_LIMIT, message, "It is left to PostgreSQL.");
        }
        Some(Bytes::from_slice(result))
    }
}
