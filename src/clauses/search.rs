//! Finds a constant in a column's dictionary, or its place in an interval.

use std::cell::RefCell;
use std::cmp::Ordering;

use code_estimate::Reason;
use code_model::{Lookup, ValueRange};
use rustc_hash::FxHashMap;

use super::operand::{DictionaryId, Operand};
use super::placing::{position_of_bytes, strictly_inside};
use crate::columns::{self, Comparator};
use crate::pg::datum::{Function, Operation, Storage};
use crate::pg::expr::Constant;
use crate::pg::types::{self, Btree};
use crate::pg::{Oid, routine};

/// The constants met so far in each dictionary's intervals, in order, with their positions.
#[derive(Default)]
pub struct Placements(FxHashMap<(DictionaryId, u32), Vec<(Constant, f64)>>);

pub struct Search<'a> {
    operand: &'a Operand<'a>,
    btree: Btree,
    constant_type: Oid,
    /// Orders a stored value against a constant.
    comparator: Comparator,
    /// The constants are of the column's own type.
    is_own_type: bool,
    pub met_absent: bool,
}

impl<'a> Search<'a> {
    /// `types` are the operand's and the constants', as `btree`'s operator declares them.
    pub fn new(operand: &'a Operand<'a>, btree: Btree, types: [Oid; 2]) -> Result<Self, Reason> {
        let column = operand.column_type;
        let is_own_type = operand.widening().is_none() && types[0] == types[1];
        let comparator = if is_own_type {
            column.comparator()
        } else {
            let function = btree
                .comparison(types[0], types[1])
                .filter(|&function| routine::is_compiled(function))
                .ok_or(Reason::Unsupported)?;
            let storage = [column.storage, Storage::of(types[1])];
            let function = Function::new(function, column.collation);
            Comparator::Function(Operation::new(
                Vec::from_iter(
                    operand
                        .widening()
                        .map(|cast| Function::new(cast, Oid::INVALID)),
                ),
                function,
                storage,
                false,
            ))
        };
        Ok(Self {
            operand,
            btree,
            constant_type: types[1],
            comparator,
            is_own_type,
            met_absent: false,
        })
    }

    /// The values equal to `constant`.
    pub fn range_of(
        &mut self,
        constant: &Constant,
        placements: &RefCell<Placements>,
    ) -> Result<ValueRange, Reason> {
        let Operand {
            column_type,
            dictionary,
            dictionary_id,
            ..
        } = self.operand;
        let sought = match self.is_own_type {
            true => column_type
                .to_stored(&constant.bytes)
                .ok_or(Reason::Unseen)?,
            false => &constant.bytes,
        };
        let (code, below, above) =
            match dictionary.locate(|stored| self.comparator.compare(stored, sought)) {
                Lookup::Stored(range) => return Ok(range),
                Lookup::Absent(range) => {
                    self.met_absent = true;
                    return Ok(range);
                }
                Lookup::Interval { code, below, above } => (code, below, above),
            };
        let stored = |bytes: Option<&[u8]>| columns::scalar(column_type.type_id, bytes?);
        let guess = (stored(below).zip(stored(above)))
            .zip(columns::scalar(types::base_type(constant.type_id), sought))
            .map(|((low, high), value)| (value - low) / (high - low))
            .filter(|position| position.is_finite())
            .or_else(|| {
                (self.is_own_type
                    && column_type.storage == Storage::Varlena
                    && column_type.collation != Oid::INVALID)
                    .then(|| position_of_bytes(below, sought, above))
            })
            .map_or(0.5, strictly_inside);

        // Taken out, since comparing may run a function that plans a query of its own.
        let key = (*dictionary_id, code);
        let mut neighbours = placements.borrow_mut().0.remove(&key).unwrap_or_default();
        let constant = Constant {
            type_id: self.constant_type,
            bytes: sought.into(),
        };
        let position = self.place(constant, guess, &mut neighbours);
        placements.borrow_mut().0.insert(key, neighbours);
        Ok(ValueRange::inside(code, position))
    }

    /// Moves `guess` as far as needed to keep the interval's constants in their true order.
    fn place(
        &mut self,
        constant: Constant,
        guess: f64,
        neighbours: &mut Vec<(Constant, f64)>,
    ) -> f64 {
        let found = neighbours.binary_search_by(|(other, position)| {
            (self.order(other, &constant)).unwrap_or_else(|| position.total_cmp(&guess))
        });
        let index = match found {
            Ok(index) => return neighbours[index].1,
            Err(index) => index,
        };
        let low = index
            .checked_sub(1)
            .map_or(0.0, |before| neighbours[before].1);
        let high = neighbours.get(index).map_or(1.0, |after| after.1);
        // Small steps leave room for a long sorted list.
        let step = (high - low) / 64.0;
        let position = match guess {
            _ if guess <= low => low + step,
            _ if guess >= high => high - step,
            _ => guess,
        };
        neighbours.insert(index, (constant, position));
        position
    }

    fn order(&mut self, a: &Constant, b: &Constant) -> Option<Ordering> {
        if self.is_own_type && a.type_id == b.type_id {
            return Some(self.comparator.compare(&a.bytes, &b.bytes));
        }
        let function = self
            .btree
            .comparison(a.type_id, b.type_id)
            .filter(|&function| routine::is_compiled(function))?;
        let function = Function::new(function, self.operand.column_type.collation);
        let storage = [a.type_id, b.type_id].map(Storage::of);
        Some(Operation::new(Vec::new(), function, storage, false).compare(&a.bytes, &b.bytes))
    }
}
