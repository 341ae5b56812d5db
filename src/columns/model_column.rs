//! Where the values of a model's column come from.

use code_model::Kind;

use super::column_type::ColumnType;
use super::fingerprint::UNPROVEN;
use super::order::Comparator;
use crate::pg::attribute::Attribute;
use crate::pg::{Attno, Oid};

/// A model's column as the catalog describes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StoredColumn {
    Attribute {
        /// `None` if a restore did not find the column.
        number: Option<Attno>,
        /// Of its type at training.
        fingerprint: u64,
    },
    Partition,
}

/// A model's column as it relates to the relation now.
pub enum ModelColumn {
    Attribute(ModelledAttribute),
    /// An attribute that was dropped, or whose type has changed. Its values must not be read.
    Lost,
    /// Which of the model's member tables holds the row, as a position among them.
    Partition,
}

pub struct ModelledAttribute {
    pub attribute: Attribute,
    pub column_type: ColumnType,
}

impl StoredColumn {
    pub fn attribute_number(self) -> Option<Attno> {
        match self {
            Self::Attribute { number, .. } => number,
            Self::Partition => None,
        }
    }

    pub fn resolve(self, relation: Oid) -> ModelColumn {
        match self {
            Self::Attribute {
                number,
                fingerprint,
            } => number
                .and_then(|number| Attribute::find(relation, number))
                .and_then(|attribute| ModelledAttribute::new(attribute).ok())
                .filter(|modelled| modelled.column_type.fingerprint == fingerprint)
                .map_or(ModelColumn::Lost, ModelColumn::Attribute),
            Self::Partition => ModelColumn::Partition,
        }
    }
}

impl ModelledAttribute {
    /// The error says why a model cannot hold the attribute.
    pub fn new(attribute: Attribute) -> Result<Self, String> {
        ColumnType::of(&attribute).map(|column_type| Self {
            attribute,
            column_type,
        })
    }
}

impl ModelColumn {
    pub fn attribute(&self) -> Option<&ModelledAttribute> {
        match self {
            Self::Attribute(modelled) => Some(modelled),
            Self::Lost | Self::Partition => None,
        }
    }

    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Lost)
    }

    pub fn is_partition(&self) -> bool {
        matches!(self, Self::Partition)
    }

    pub fn kind(&self) -> Kind {
        self.attribute()
            .map_or(Kind::Categorical, |modelled| modelled.column_type.kind())
    }

    /// Orders two stored values. It lasts as long as the current memory context.
    pub fn comparator(&self) -> Comparator {
        match self {
            Self::Attribute(modelled) => modelled.column_type.comparator(),
            Self::Lost => Comparator::Bytes,
            Self::Partition => Comparator::Integer,
        }
    }

    pub fn to_stored(&self) -> StoredColumn {
        match self {
            Self::Attribute(modelled) => StoredColumn::Attribute {
                number: Some(modelled.attribute.number),
                fingerprint: modelled.column_type.fingerprint,
            },
            Self::Lost => StoredColumn::Attribute {
                number: None,
                fingerprint: UNPROVEN,
            },
            Self::Partition => StoredColumn::Partition,
        }
    }
}
