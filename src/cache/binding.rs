//! A model as it serves one table: the relation that it was trained on, or one below that.

use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::loaded_model::LoadedModel;
use crate::columns::{Derived, ModelColumn, ModelledAttribute};
use crate::pg::attribute::Attribute;
use crate::pg::{Attno, Oid, relation};

pub struct Binding {
    pub loaded: Rc<LoadedModel>,
    pub relation: Oid,
    /// The table's position among the model's members. A partitioned table has no rows, and is none.
    pub member: Option<usize>,
    /// The trained relation's number for each column of the table that the model reads. A child
    /// may number its columns differently.
    trained_numbers: FxHashMap<Attno, Attno>,
    /// The model's column for each of the table's.
    columns: FxHashMap<Attno, usize>,
}

impl Binding {
    /// `None` if the model does not hold the table's rows.
    pub(super) fn new(loaded: Rc<LoadedModel>, relation: Oid) -> Option<Self> {
        let member = loaded
            .record
            .members
            .iter()
            .position(|&member| member == relation);
        if member.is_none() && !relation::is_partitioned(relation) {
            return None;
        }
        let own_number = |input: &Attribute| match relation == loaded.record.relation {
            true => Some(input.number),
            false => Some(input.counterpart(relation)?.number),
        };
        let inputs = loaded.columns.iter().flat_map(ModelColumn::inputs);
        let trained_numbers = inputs
            .filter_map(|input| Some((own_number(input)?, input.number)))
            .collect();
        let columns = (loaded.attributes())
            .filter_map(|(index, modelled)| Some((own_number(&modelled.attribute)?, index)))
            .collect();
        Some(Self {
            loaded,
            relation,
            member,
            trained_numbers,
            columns,
        })
    }

    /// The model's column for one of the table's, after its position in the model.
    pub fn column(&self, number: Attno) -> Option<(usize, &ModelledAttribute)> {
        let index = *self.columns.get(&number)?;
        Some((index, self.loaded.columns[index].attribute()?))
    }

    pub fn trained_number(&self, number: Attno) -> Option<Attno> {
        self.trained_numbers.get(&number).copied()
    }

    /// The reverse of [`Binding::trained_number`].
    pub fn own_number(&self, trained_number: Attno) -> Option<Attno> {
        // As a rule they are the same, which saves a search.
        if self.trained_number(trained_number) == Some(trained_number) {
            return Some(trained_number);
        }
        (self.trained_numbers.iter())
            .find_map(|(&own, &trained)| (trained == trained_number).then_some(own))
    }

    /// The table's numbers for the attributes that one of the model's columns reads.
    pub fn numbers(&self, column: usize) -> impl Iterator<Item = Attno> {
        let inputs = self.loaded.columns[column].inputs().iter();
        inputs.filter_map(|input| self.own_number(input.number))
    }

    /// The derived columns that read exactly these of the table's, in this order.
    pub fn derived_from<'s>(
        &'s self,
        numbers: &[Attno],
    ) -> impl Iterator<Item = (usize, &'s Derived)> + use<'s> {
        let numbers: SmallVec<[_; 2]> = numbers
            .iter()
            .map(|&own| self.trained_number(own))
            .collect();
        self.loaded.derived().filter(move |(_, derived)| {
            (derived.inputs.iter().map(|input| Some(input.number))).eq(numbers.iter().copied())
        })
    }
}
