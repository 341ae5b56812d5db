//! The side of a comparison that reads a modelled column.

use code_estimate::{Comparand, Learned, Reason};
use code_model::{Dictionary, ValueRange, ValueSet};
use pgrx::pg_sys as oids;

use super::access::Access;
use super::paths::DocumentPath;
use super::placing::ORDER_PRESERVING;
use super::{callable, paths};
use crate::cache::{Binding, Segment};
use crate::columns::{ColumnType, Derivation, Derived, document};
use crate::pg::expr::Expr;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::{Attno, Oid, datum, interrupts};

/// A bound on the work of finding a column inside an expression.
const MAX_NODES: usize = 100;

/// How a stored value becomes the value of the expression that reads the column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Stored,
    /// A path's value, as text or as JSON.
    Text,
    Json,
    /// An array's length, which is NULL for none.
    LengthOrNull,
}

/// What the rest of the side does to that value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wrapping {
    Bare,
    /// A cast that keeps the order.
    Widened(Oid),
    /// A path's value is cast to a number.
    Number,
    Formula,
}

/// Tells one dictionary from all others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct DictionaryId {
    /// The relation that the model was trained on.
    pub relation: Oid,
    segment: u64,
    column: usize,
}

pub struct Operand<'a> {
    pub dictionary_id: DictionaryId,
    /// The column's place in the model.
    pub index: usize,
    pub column_type: &'a ColumnType,
    pub dictionary: &'a Dictionary<'a>,
    /// The whole side, and the part of it that the column stands for.
    pub expr: Expr<'a>,
    pub leaf: Expr<'a>,
    pub reading: Reading,
    pub wrapping: Wrapping,
}

impl Operand<'_> {
    pub fn is_stored(&self) -> bool {
        self.reading == Reading::Stored
    }

    pub fn widening(&self) -> Option<Oid> {
        match self.wrapping {
            Wrapping::Widened(cast) => Some(cast),
            _ => None,
        }
    }

    /// The values for which the leaf is not NULL.
    pub fn known(&self) -> ValueSet {
        let null = match self.reading {
            Reading::Stored | Reading::Json => return ValueRange::NOT_NULL.into(),
            Reading::Text => paths::range_of(self.dictionary, &[document::NULL]),
            Reading::LengthOrNull => self
                .dictionary
                .locate(|stored| datum::integer(stored).cmp(&0))
                .range(0.5),
        };
        null.greater().into()
    }
}

/// The columns of one table's model that a query may use, with their values in one segment.
#[derive(Clone, Copy)]
pub struct Columns<'a> {
    pub range_index: usize,
    pub binding: &'a Binding,
    pub access: &'a Access,
    pub segment: &'a Segment,
}

type Leaf<'e> = (Expr<'e>, usize, Reading);

impl<'a> Columns<'a> {
    pub fn dictionary(self, column: usize) -> &'a Dictionary<'a> {
        &self.segment.model().columns()[column]
    }

    /// The column's type, if its values may be used.
    pub fn permitted(self, column: usize) -> Result<&'a ColumnType, Reason> {
        let own = &self.binding.loaded.columns[column];
        let column_type = own
            .column_type()
            .filter(|own| own.is_current() && self.segment.holds(column))
            .ok_or(Reason::NotModelled)?;
        if !column_type.has_compiled_order {
            return Err(Reason::NotCalled);
        }
        self.access
            .allows(own)
            .then_some(column_type)
            .ok_or(Reason::NoPrivilege)
    }

    /// The table's number for the column that `expr` is.
    pub fn number(self, expr: Expr) -> Option<Attno> {
        expr.column()
            .filter(|(range_index, _)| *range_index == self.range_index)
            .map(|(_, number)| number)
    }

    /// The column that derives from one of the table's, and passes `test`.
    pub fn derived(
        self,
        (range_index, number): (usize, Attno),
        test: impl Fn(&Derived) -> bool,
    ) -> Option<usize> {
        let found = self
            .binding
            .derived_from(&[number])
            .find(|(_, derived)| test(derived));
        found
            .filter(|_| range_index == self.range_index)
            .map(|(column, _)| column)
    }

    pub fn has_expressions(self) -> bool {
        (self.binding.loaded.derived())
            .any(|(_, derived)| matches!(derived.derivation, Derivation::Expression(_)))
    }

    /// The column that holds this very expression.
    pub fn of_expression(self, expr: Expr) -> Option<usize> {
        let loaded = &self.binding.loaded;
        let is_expression = |(column, derived): &(usize, &Derived)| {
            matches!(derived.derivation, Derivation::Expression(_)) && self.segment.holds(*column)
        };
        let mut candidates = loaded.derived().filter(is_expression).peekable();
        candidates.peek()?;
        let numbers: Option<Vec<Attno>> = (expr.columns().into_iter())
            .map(|column| self.binding.trained_number(self.number(column)?))
            .collect();
        let numbers = numbers.filter(|_| !expr.any(&mut |part| part.is_placeholder()))?;
        let mut candidates = candidates
            .filter(|(_, derived)| {
                derived
                    .inputs
                    .iter()
                    .map(|input| input.number)
                    .eq(numbers.iter().copied())
            })
            .peekable();
        candidates.peek()?;
        let renumbered = OwnedExpr::renumbered(expr, |number| self.binding.trained_number(number))?;
        candidates.map(|(column, _)| column).find(|&column| {
            loaded
                .expression(column)
                .is_some_and(|stored| stored.unlabelled().equals(renumbered.expr()))
        })
    }

    /// The column that `expr` is, with nothing around it.
    pub fn leaf(self, expr: Expr) -> Option<(usize, Reading)> {
        let expr = expr.unlabelled();
        if let Some(number) = self.number(expr) {
            return self
                .binding
                .column(number)
                .map(|(column, _)| (column, Reading::Stored));
        }
        if let Some(column) = self.of_expression(expr) {
            return Some((column, Reading::Stored));
        }
        if let Some(path) = DocumentPath::of(expr) {
            let column = self.derived(path.column, |derived| derived.place == Some(path.place))?;
            return Some((
                column,
                if path.is_text {
                    Reading::Text
                } else {
                    Reading::Json
                },
            ));
        }
        let is_first_dimension = |dimension: Expr| {
            dimension
                .constants(false)
                .is_some_and(|own| own.values.iter().any(|own| datum::integer(&own.bytes) == 1))
        };
        let (array, reading) = match (expr.function()?.to_u32(), &expr.children()[..]) {
            (oids::F_CARDINALITY, &[array]) => (array, Reading::Stored),
            (oids::F_ARRAY_LENGTH, &[array, dimension]) if is_first_dimension(dimension) => {
                (array, Reading::LengthOrNull)
            }
            _ => return None,
        };
        Some((
            self.derived(array.column()?, |derived| {
                derived.derivation == Derivation::Length
            })?,
            reading,
        ))
    }

    /// The largest parts of `expr` that read the table: those that the model has, or else bare
    /// columns.
    pub fn leaves(self, expr: Expr, found: &mut Vec<Option<usize>>) {
        interrupts::check_stack_depth();
        match self.leaf(expr) {
            Some((column, _)) => found.push(Some(column)),
            None if self.number(expr).is_some() => found.push(None),
            None => (expr.children().into_iter()).for_each(|child| self.leaves(child, found)),
        }
    }

    /// Finds the one column that `expr` depends on.
    fn find_leaf<'e>(
        self,
        expr: Expr<'e>,
        found: &mut Option<Leaf<'e>>,
        nodes_left: &mut usize,
    ) -> Result<(), Reason> {
        *nodes_left = nodes_left.checked_sub(1).ok_or(Reason::TooLarge)?;
        let expr = expr.unlabelled();
        if let Some((column, reading)) = self.leaf(expr) {
            let is_same = found.get_or_insert((expr, column, reading)).0.equals(expr);
            return is_same.then_some(()).ok_or(Reason::Unsupported);
        }
        if self.number(expr).is_some() {
            return Err(Reason::NotModelled);
        }
        if expr.parameter().is_some() {
            return Err(Reason::NotConstant(Comparand::RunTimeValue));
        }
        if !expr.is_self_contained() {
            return Err(Reason::Unsupported);
        }
        (expr.children().into_iter()).try_for_each(|child| self.find_leaf(child, found, nodes_left))
    }

    pub fn operand(self, expr: Expr<'a>) -> Result<Operand<'a>, Reason> {
        let mut found = None;
        self.find_leaf(expr, &mut found, &mut { MAX_NODES })?;
        let (leaf, index, reading) = found.ok_or(Reason::Unsupported)?;
        let bare = expr.unlabelled();
        if bare != leaf && !callable::may_compute(expr, Some(leaf)) {
            return Err(Reason::NotCalled);
        }
        let widening = || {
            bare.function().filter(|cast| {
                ORDER_PRESERVING.contains(&cast.to_u32()) && bare.children()[0].unlabelled() == leaf
            })
        };
        let wrapping = match reading {
            _ if bare == leaf => Wrapping::Bare,
            Reading::Text | Reading::Json if paths::is_number_of(bare, leaf) => Wrapping::Number,
            _ => widening().map_or(Wrapping::Formula, Wrapping::Widened),
        };
        Ok(Operand {
            dictionary_id: DictionaryId {
                relation: self.binding.loaded.record.relation,
                segment: self.segment.checksum,
                column: index,
            },
            column_type: self.permitted(index)?,
            dictionary: self.dictionary(index),
            index,
            expr,
            leaf,
            reading,
            wrapping,
        })
    }
}
