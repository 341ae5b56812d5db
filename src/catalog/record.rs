//! A row of `code_catalog.models`, less the model itself.

use code_estimate::Agreement;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::definition::{Definition, TrainingSnapshot};
use super::references;
use crate::columns::fingerprint::{UNPROVEN, upgrade};
use crate::columns::{Derivation, Input, KeyClass, StoredColumn};
use crate::pg::attribute::Attribute;
use crate::pg::sys_scan::Tuple;
use crate::pg::value::{Value, row};
use crate::pg::{Attno, Oid, session, transaction};

pub(super) const RELATION: usize = 0;
pub(super) const COLUMNS: usize = 1;
pub(super) const MEMBERS: usize = 2;
pub(super) const TRAINED_AT: usize = 3;
pub(super) const DEFINITION: usize = 4;
pub(super) const MODEL: usize = 5;

#[derive(Debug, Clone)]
pub struct Record {
    pub relation: Oid,
    /// In the model's order.
    pub columns: Vec<StoredColumn>,
    pub agreements: Vec<Agreement>,
    /// The tables whose rows the model holds. One that it has given up leaves an invalid OID.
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
    /// Releases before 0.3.0 left it out.
    #[serde(default)]
    agreements: Vec<StoredAgreement>,
    /// For each input of a column, as is the row's `columns`.
    fingerprints: Vec<u64>,
    /// The cluster and transaction that wrote the row. Any other writer was a restore.
    writer: (u64, u32),
    #[serde(flatten)]
    definition: Definition,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Role {
    Attribute,
    Partition,
    Unused,
    /// It takes `inputs` of the row's `columns`, and then `targets` more, of another table.
    Derived {
        inputs: usize,
        targets: usize,
        derivation: Derivation,
    },
}

/// It takes two of the row's `columns`, after all that the roles take: its own, and the referenced.
#[derive(Serialize, Deserialize)]
struct StoredAgreement {
    key: usize,
    share: f64,
    is_carried: bool,
}

/// The table that one of a model's columns of key classes refers to.
fn target_of(columns: &[StoredColumn], key: usize) -> Option<Oid> {
    match columns.get(key)? {
        StoredColumn::Derived { target, .. } => target.as_ref().map(|(table, _)| *table),
        _ => None,
    }
}

impl Record {
    /// When it last learned any rows.
    pub fn refreshed_at(&self) -> i64 {
        self.definition.appended_at.unwrap_or(self.trained_at)
    }

    /// The position of each member that it has not given up.
    pub fn members_by_oid(&self) -> FxHashMap<Oid, usize> {
        let in_use = self.members_in_use().into_iter();
        in_use
            .map(|member| (self.members[member], member))
            .collect()
    }

    /// The positions of the members that it has not given up.
    pub fn members_in_use(&self) -> Vec<usize> {
        let all = 0..self.members.len();
        all.filter(|&member| self.members[member] != Oid::INVALID)
            .collect()
    }

    pub fn attribute_number(&self, column: usize) -> Option<Attno> {
        self.columns.get(column)?.attribute_number()
    }

    pub fn attribute_numbers(&self) -> impl Iterator<Item = Attno> {
        self.columns
            .iter()
            .filter_map(|column| column.attribute_number())
    }

    /// The classes that it holds of the key in `columns`, which refers to `target_columns` of `target`.
    pub fn key_classes(
        &self,
        columns: &[Attno],
        target: Oid,
        target_columns: &[Attno],
    ) -> impl Iterator<Item = &KeyClass> {
        self.key_columns(columns, target, target_columns)
            .map(|(_, class)| class)
    }

    /// The same, each after its position in the model.
    pub fn key_columns(
        &self,
        columns: &[Attno],
        target: Oid,
        target_columns: &[Attno],
    ) -> impl Iterator<Item = (usize, &KeyClass)> {
        self.columns
            .iter()
            .enumerate()
            .filter_map(move |(position, column)| match column {
                StoredColumn::Derived {
                    inputs,
                    derivation: Derivation::KeyClass(class),
                    target: Some((table, numbers)),
                } => {
                    let is_own = inputs
                        .iter()
                        .map(|input| input.number)
                        .eq(columns.iter().map(|&number| Some(number)));
                    let is_current = || {
                        inputs
                            .iter()
                            .all(|input| input.resolve(self.relation).is_some())
                    };
                    (is_own
                        && (*table, &numbers[..]) == (target, target_columns)
                        && !class.is_retired
                        && is_current())
                    .then_some((position, class))
                }
                _ => None,
            })
    }

    /// The columns that its training was limited to.
    pub fn chosen_columns(&self) -> Option<Vec<Attno>> {
        let chosen = self.definition.arguments.columns.as_ref()?;
        let inputs = chosen
            .iter()
            .filter_map(|&column| self.columns.get(column)?.inputs().first()?.number);
        Some(inputs.collect())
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
            agreements,
            fingerprints,
            writer,
            mut definition,
        } = serde_json::from_str(tuple.value(DEFINITION).text()?).ok()?;
        let readings = definition
            .segments
            .iter()
            .flat_map(|segment| &segment.reading);
        let mut extents = readings.flat_map(|reading| &reading.extents);
        if (fingerprints.len(), definition.baselines.len()) != (references.len(), members.len())
            || extents.any(|extent| extent.member >= members.len())
        {
            return None;
        }
        let xmin = tuple.version().xmin;
        if writer != (session::cluster(), xmin) {
            definition.set_snapshot(TrainingSnapshot::Restored(xmin));
        }

        let is_first_release = roles.is_none();
        // Release 0.1.0 put the attributes first, and then the partition if there were several.
        let roles = roles.unwrap_or_else(|| {
            let attributes = references.iter().map(|_| Role::Attribute);
            attributes
                .chain((members.len() > 1).then_some(Role::Partition))
                .collect()
        });
        let mut references = references
            .iter()
            .map(|reference| reference.int().unwrap_or(0))
            .zip(fingerprints);
        let input = |(reference, mut fingerprint): (i64, u64)| {
            let number = references::column_number(relation, reference);
            if is_first_release {
                let attribute = number.and_then(|number| Attribute::find(relation, number));
                fingerprint = attribute.map_or(UNPROVEN, |attribute| {
                    upgrade(fingerprint, &attribute, definition.is_restored())
                });
            }
            Input {
                number,
                fingerprint,
            }
        };
        let column = |role| match role {
            Role::Attribute => references.next().map(input).map(StoredColumn::Attribute),
            Role::Partition => Some(StoredColumn::Partition),
            Role::Unused => Some(StoredColumn::Unused),
            Role::Derived {
                inputs,
                targets,
                derivation,
            } => Some(StoredColumn::Derived {
                inputs: references.by_ref().take(inputs).map(input).collect(),
                target: references::of_one_table(&Vec::from_iter(
                    references
                        .by_ref()
                        .take(targets)
                        .map(|(reference, _)| reference),
                )),
                derivation,
            }),
        };
        let columns: Vec<_> = roles.into_iter().map(column).collect::<Option<_>>()?;
        // One whose column a restore did not find is left out.
        let agreement = |stored: StoredAgreement| {
            let ((own, _), (referenced, _)) = (references.next()?, references.next()?);
            Some(Agreement {
                key: stored.key,
                own: references::column_number(relation, own)?,
                referenced: references::column_number(
                    target_of(&columns, stored.key)?,
                    referenced,
                )?,
                share: Some(stored.share).filter(|share| (0.0..=1.0).contains(share))?,
                is_carried: stored.is_carried,
            })
        };
        Some(Self {
            agreements: agreements.into_iter().filter_map(agreement).collect(),
            columns,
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
            for input in column.inputs() {
                references.push(references::column(self.relation, input.number));
                fingerprints.push(input.fingerprint);
            }
            roles.push(match column {
                StoredColumn::Attribute(_) => Role::Attribute,
                StoredColumn::Partition => Role::Partition,
                StoredColumn::Unused => Role::Unused,
                StoredColumn::Derived {
                    inputs,
                    derivation,
                    target,
                } => {
                    let before = references.len();
                    references.extend(
                        target
                            .iter()
                            .flat_map(|(table, columns)| references::columns(*table, columns)),
                    );
                    fingerprints.resize(references.len(), UNPROVEN);
                    Role::Derived {
                        inputs: inputs.len(),
                        targets: references.len() - before,
                        derivation: derivation.clone(),
                    }
                }
            });
        }
        let mut agreements = Vec::new();
        for agreement in &self.agreements {
            if let Some(target) = target_of(&self.columns, agreement.key) {
                references.push(references::column(self.relation, Some(agreement.own)));
                references.push(references::column(target, Some(agreement.referenced)));
                agreements.push(StoredAgreement {
                    key: agreement.key,
                    share: agreement.share,
                    is_carried: agreement.is_carried,
                });
            }
        }
        fingerprints.resize(references.len(), UNPROVEN);
        let json = Json {
            roles: Some(roles),
            agreements,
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
