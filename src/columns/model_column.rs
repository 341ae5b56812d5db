//! Where the values of a model's column come from.

use pgrx::pg_sys as oids;

use super::column_type::ColumnType;
use super::container::Container;
use super::derivation::{Derivation, KeyClass, Part};
use super::document::Place;
use super::fingerprint::{self, UNPROVEN, fingerprint};
use super::order::Comparator;
use crate::pg::attribute::Attribute;
use crate::pg::expr::Expr;
use crate::pg::formula::Formula;
use crate::pg::owned_expr::OwnedExpr;
use crate::pg::predicate::{Predicate, Purpose};
use crate::pg::relation::Relation;
use crate::pg::{Attno, Oid, session, text, types};

/// A column of the relation, as the catalog names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Input {
    /// `None` if a restore did not find the column.
    pub number: Option<Attno>,
    /// Of its type at training.
    pub fingerprint: u64,
}

/// A model's column as the catalog describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StoredColumn {
    Attribute(Input),
    Partition,
    /// It holds nothing: an expression that failed on too many rows.
    Unused,
    Derived {
        inputs: Vec<Input>,
        derivation: Derivation,
        /// For a key class, the referenced table and its columns.
        target: Option<(Oid, Vec<Attno>)>,
    },
}

/// A model's column as it relates to the relation now.
pub enum ModelColumn {
    Attribute(ModelledAttribute),
    /// It reads an attribute that was dropped, or whose type has changed. Its values must not be
    /// read.
    Lost,
    /// Which of the model's member tables holds the row, as a position among them.
    Partition,
    Derived(Derived),
}

pub struct ModelledAttribute {
    pub attribute: Attribute,
    pub column_type: ColumnType,
}

pub struct Derived {
    pub inputs: Vec<Attribute>,
    pub derivation: Derivation,
    pub target: Option<(Oid, Vec<Attno>)>,
    pub column_type: ColumnType,
    /// Where a path leads.
    pub place: Option<Place>,
}

impl Input {
    pub fn of(attribute: &Attribute) -> Self {
        Self {
            number: Some(attribute.number),
            fingerprint: fingerprint(types::base_type(attribute.type_id), attribute.collation),
        }
    }

    /// The attribute, if it is still there and of the same type.
    pub fn resolve(self, relation: Oid) -> Option<Attribute> {
        Attribute::find(relation, self.number?)
            .filter(|attribute| !attribute.is_virtual && Self::of(attribute) == self)
    }
}

impl StoredColumn {
    pub fn attribute_number(&self) -> Option<Attno> {
        match self {
            Self::Attribute(input) => input.number,
            _ => None,
        }
    }

    pub fn inputs(&self) -> &[Input] {
        match self {
            Self::Attribute(input) => std::slice::from_ref(input),
            Self::Partition | Self::Unused => &[],
            Self::Derived { inputs, .. } => inputs,
        }
    }

    pub fn derivation(&self) -> Option<&Derivation> {
        match self {
            Self::Derived { derivation, .. } => Some(derivation),
            _ => None,
        }
    }

    pub fn resolve(&self, relation: Oid) -> ModelColumn {
        let resolved = match self {
            Self::Partition => Some(ModelColumn::Partition),
            Self::Unused => None,
            Self::Attribute(input) => (input
                .number
                .and_then(|number| Attribute::find(relation, number)))
            .and_then(|attribute| ModelledAttribute::new(attribute).ok())
            .filter(|modelled| modelled.column_type.fingerprint == input.fingerprint)
            .map(ModelColumn::Attribute),
            Self::Derived {
                inputs,
                derivation,
                target,
            } => (inputs.iter().map(|input| input.resolve(relation)))
                .collect::<Option<Vec<_>>>()
                .and_then(|inputs| Derived::new(inputs, derivation.clone(), target.clone()))
                .map(ModelColumn::Derived),
        };
        resolved.unwrap_or(ModelColumn::Lost)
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

impl Derived {
    /// `None` if a model cannot hold such values, or the inputs are not what it derives from.
    pub fn new(
        inputs: Vec<Attribute>,
        derivation: Derivation,
        target: Option<(Oid, Vec<Attno>)>,
    ) -> Option<Self> {
        let container = inputs.first().and_then(Container::of);
        let is_sound = match &derivation {
            Derivation::Path { .. } => container.is_some_and(|kind| kind != Container::Array),
            Derivation::Length | Derivation::HoldsOther => container == Some(Container::Array),
            Derivation::Holds { .. } => container.is_some(),
            Derivation::Comparison => match &inputs[..] {
                [a, b] => ColumnType::of(a)
                    .ok()?
                    .is_comparable_with(&ColumnType::of(b).ok()?),
                _ => false,
            },
            Derivation::Expression(_) | Derivation::KeyClass(_) | Derivation::Part { .. } => {
                !inputs.is_empty()
            }
        };
        let column_type = match &derivation {
            Derivation::Length
            | Derivation::Part {
                part: Part::WordCount,
                ..
            } => ColumnType::of_type(oids::INT4OID, Oid::INVALID).ok()?,
            Derivation::Part { part, .. } if part.is_of_range() => {
                ColumnType::of_type(oids::FLOAT8OID, Oid::INVALID).ok()?
            }
            Derivation::Expression(expression) => {
                let (type_id, collation) = (expression.type_id.into(), expression.collation.into());
                fingerprint::is_portable(type_id, collation).then_some(())?;
                ColumnType::of_type(type_id, collation).ok()?
            }
            _ => ColumnType::of_bytes(),
        };
        let place = match &derivation {
            Derivation::Path { keys, .. } => {
                Some(Place::of(keys.iter().map(|key| text::to_bytes(key))))
            }
            _ => None,
        };
        is_sound.then_some(Self {
            inputs,
            derivation,
            target,
            column_type,
            place,
        })
    }

    pub fn key_class(&self) -> Option<&KeyClass> {
        match &self.derivation {
            Derivation::KeyClass(class) if !class.is_retired => Some(class),
            _ => None,
        }
    }

    /// Its expression, with the columns' present names. It raises an error if that is no longer
    /// valid.
    pub fn parse(&self, relation: &Relation, purpose: Purpose) -> Option<OwnedExpr> {
        let Derivation::Expression(expression) = &self.derivation else {
            return None;
        };
        let names: Vec<_> = (self.inputs.iter().zip(&expression.names))
            .map(|(input, name)| (input.number, name.as_str()))
            .collect();
        session::with_fixed_formats(|| {
            Predicate::parse_scalar(relation, &expression.sql, &names, purpose)
        })
        .ok()
    }

    /// Its expression as a function of its inputs, for training.
    pub fn formula(&self, relation: &Relation) -> Option<Formula> {
        let parsed = self.parse(relation, Purpose::Training)?;
        let expr = parsed.expr();
        assert_eq!(types::base_type(expr.type_id()), self.column_type.type_id);
        let read = expr.columns();
        let column_of = |input: &Attribute| {
            read.iter()
                .copied()
                .find(|own| own.column() == Some((1, input.number)))
        };
        let inputs: Option<Vec<Expr>> = self.inputs.iter().map(column_of).collect();
        Some(Formula::new(expr, &inputs?))
    }
}

impl ModelColumn {
    pub fn attribute(&self) -> Option<&ModelledAttribute> {
        match self {
            Self::Attribute(modelled) => Some(modelled),
            _ => None,
        }
    }

    pub fn derived(&self) -> Option<&Derived> {
        match self {
            Self::Derived(derived) => Some(derived),
            _ => None,
        }
    }

    /// The attributes that it reads.
    pub fn inputs(&self) -> &[Attribute] {
        match self {
            Self::Attribute(modelled) => std::slice::from_ref(&modelled.attribute),
            Self::Derived(derived) => &derived.inputs,
            Self::Lost | Self::Partition => &[],
        }
    }

    pub fn column_type(&self) -> Option<&ColumnType> {
        match self {
            Self::Attribute(modelled) => Some(&modelled.column_type),
            Self::Derived(derived) => Some(&derived.column_type),
            Self::Lost | Self::Partition => None,
        }
    }

    /// Whether it is a part of the `tsvector` or range that `whole` holds.
    pub fn is_part_of(&self, whole: &Self) -> bool {
        let Some(Derivation::Part { expression, .. }) = self.derived().map(|own| &own.derivation)
        else {
            return false;
        };
        let is_same_value = match whole.derived().map(|whole| &whole.derivation) {
            Some(Derivation::Expression(whole)) => expression.as_ref() == Some(&whole.sql),
            Some(_) => false,
            None => expression.is_none(),
        };
        let numbers = [self, whole].map(|own| own.inputs().iter().map(|input| input.number));
        let [own, of_whole] = numbers;
        is_same_value && own.eq(of_whole)
    }

    pub fn is_lost(&self) -> bool {
        matches!(self, Self::Lost)
    }

    pub fn is_partition(&self) -> bool {
        matches!(self, Self::Partition)
    }

    pub fn kind(&self) -> code_model::Kind {
        match self.derived().map(|derived| &derived.derivation) {
            Some(Derivation::Path {
                is_numeric: true, ..
            }) => code_model::Kind::Continuous,
            _ => self
                .column_type()
                .map_or(code_model::Kind::Categorical, ColumnType::kind),
        }
    }

    /// Orders two stored values. It lasts as long as the current memory context.
    pub fn comparator(&self) -> Comparator {
        match self {
            Self::Partition => Comparator::Integer,
            _ => self
                .column_type()
                .map_or(Comparator::Bytes, ColumnType::comparator),
        }
    }

    pub fn to_stored(&self) -> StoredColumn {
        match self {
            Self::Attribute(modelled) => StoredColumn::Attribute(Input::of(&modelled.attribute)),
            Self::Lost => StoredColumn::Attribute(Input {
                number: None,
                fingerprint: UNPROVEN,
            }),
            Self::Partition => StoredColumn::Partition,
            Self::Derived(derived) => StoredColumn::Derived {
                inputs: derived.inputs.iter().map(Input::of).collect(),
                derivation: derived.derivation.clone(),
                target: derived.target.clone(),
            },
        }
    }
}
