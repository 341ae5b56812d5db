//! A row of `code_catalog.models`, less the model itself.

use serde::{Deserialize, Serialize};

use super::definition::{Definition, TrainingSnapshot};
use super::references;
use crate::columns::StoredColumn;
use crate::columns::fingerprint::{UNPROVEN, upgrade};
use crate::pg::attribute::Attribute;
use crate::pg::sys_scan::Tuple;
use crate::pg::value::{Value, row};
use crate::pg::{Attno, Oid, session, transaction};

pub(super) const RELATION: usize = 0;
const COLUMNS: usize = 1;
pub(super) const MEMBERS: usize = 2;
const TRAINED_AT: usize = 3;
pub(super) const DEFINITION: usize = 4;
pub(super) const MODEL: usize = 5;

#[derive(Debug, Clone)]
pub struct Record {
    pub relation: Oid,
    /// In the model's order.
    pub columns: Vec<StoredColumn>,
    /// The tables whose rows the model holds.
    pub members: Vec<Oid>,
    pub trained_at: i64,
    pub definition: Definition,
}

/// The JSON in the row's `definition`. Later releases must read what earlier ones wrote, so a new
/// field needs a default.
#[derive(Serialize, Deserialize)]
struct Json {
    /// For each of the model's columns. Only release 0.1.0 left it out.
    #[serde(default)]
    roles: Option<Vec<Role>>,
    /// For each attribute, as is the row's `columns`.
    fingerprints: Vec<u64>,
    /// The cluster and transaction that wrote the row. Any other writer was a restore.
    writer: (u64, u32),
    #[serde(flatten)]
    definition: Definition,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Role {
    Attribute,
    Partition,
}

impl Record {
    pub fn attribute_number(&self, column: usize) -> Option<Attno> {
        self.columns.get(column)?.attribute_number()
    }

    pub fn attribute_numbers(&self) -> impl Iterator<Item = Attno> {
        self.columns
            .iter()
            .filter_map(|column| column.attribute_number())
    }

    pub fn position_of(&self, number: Attno) -> Option<usize> {
        self.columns
            .iter()
            .position(|column| column.attribute_number() == Some(number))
    }

    /// `None` if the row is damaged.
    pub(super) fn parse(tuple: &Tuple) -> Option<Self> {
        let relation = tuple.value(RELATION).oid()?;
        let (members, references) = (tuple.value(MEMBERS), tuple.value(COLUMNS));
        let members: Vec<Oid> = members
            .array()?
            .iter()
            .map(Value::oid)
            .collect::<Option<_>>()?;
        let references = references.array()?;
        let Json {
            roles,
            fingerprints,
            writer,
            mut definition,
        } = serde_json::from_str(tuple.value(DEFINITION).text()?).ok()?;
        if (fingerprints.len(), definition.baselines.len()) != (references.len(), members.len()) {
            return None;
        }
        let xmin = tuple.version().xmin;
        if writer != (session::cluster(), xmin) {
            definition.snapshot = TrainingSnapshot::Restored(xmin);
        }

        let is_first_release = roles.is_none();
        // Release 0.1.0 put the attributes first, and then the partition if there were several.
        let roles = roles.unwrap_or_else(|| {
            let attributes = references.iter().map(|_| Role::Attribute);
            attributes
                .chain((members.len() > 1).then_some(Role::Partition))
                .collect()
        });
        let mut attributes =
            references
                .iter()
                .zip(fingerprints)
                .map(|(reference, mut fingerprint)| {
                    let number = reference
                        .int()
                        .and_then(|r| references::column_number(relation, r));
                    if is_first_release {
                        let attribute = number.and_then(|number| Attribute::find(relation, number));
                        fingerprint = attribute.map_or(UNPROVEN, |attribute| {
                            upgrade(fingerprint, &attribute, definition.is_restored())
                        });
                    }
                    StoredColumn::Attribute {
                        number,
                        fingerprint,
                    }
                });
        let column = |role| match role {
            Role::Attribute => attributes.next(),
            Role::Partition => Some(StoredColumn::Partition),
        };
        Some(Self {
            columns: roles.into_iter().map(column).collect::<Option<_>>()?,
            trained_at: tuple.value(TRAINED_AT).int()?,
            relation,
            members,
            definition,
        })
    }

    /// The row's values before the model, signed by the current transaction.
    pub(super) fn to_row(&self) -> Vec<Value> {
        let (mut roles, mut references, mut fingerprints) = (Vec::new(), Vec::new(), Vec::new());
        for column in &self.columns {
            roles.push(match *column {
                StoredColumn::Attribute {
                    number,
                    fingerprint,
                } => {
                    references.push(references::column(self.relation, number));
                    fingerprints.push(fingerprint);
                    Role::Attribute
                }
                StoredColumn::Partition => Role::Partition,
            });
        }
        let json = Json {
            roles: Some(roles),
            fingerprints,
            writer: (session::cluster(), transaction::current_id()),
            definition: self.definition.clone(),
        };
        let json = serde_json::to_string(&json).expect("a definition is plain data");
        row![
            self.relation,
            references,
            self.members.clone(),
            self.trained_at,
            json
        ]
    }
}
