//! A model as it serves one table: the relation that it was trained on, or a member of that.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::loaded_model::LoadedModel;
use crate::columns::ModelledAttribute;
use crate::pg::{Attno, Oid};

pub struct Binding {
    pub loaded: Rc<LoadedModel>,
    pub relation: Oid,
    /// The table's position among the model's members.
    pub member: usize,
    /// The model's column for each of the table's. A child may number its columns differently.
    columns: FxHashMap<Attno, usize>,
}

impl Binding {
    /// `None` if the model does not hold the table's rows.
    pub(super) fn new(loaded: Rc<LoadedModel>, relation: Oid) -> Option<Self> {
        let members = &loaded.record.members;
        let member = members.iter().position(|&member| member == relation)?;
        let own_number = |(index, modelled): (usize, &ModelledAttribute)| {
            Some((modelled.attribute.counterpart(relation)?.number, index))
        };
        let columns = loaded.attributes().filter_map(own_number).collect();
        Some(Self {
            loaded,
            relation,
            member,
            columns,
        })
    }

    /// The model's column for one of the table's, after its position in the model.
    pub fn column(&self, number: Attno) -> Option<(usize, &ModelledAttribute)> {
        let index = *self.columns.get(&number)?;
        Some((index, self.loaded.columns[index].attribute()?))
    }

    /// The table's number for one of the model's columns.
    pub fn number(&self, column: usize) -> Option<Attno> {
        let mut columns = self.columns.iter();
        columns.find_map(|(&number, &index)| (index == column).then_some(number))
    }
}
