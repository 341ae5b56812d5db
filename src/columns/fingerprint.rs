//! Proves that a type is still the one whose values a model stored.
//!
//! PostgreSQL's functions trust a value's bytes, so a value of another layout can crash the server.
//! A fingerprint therefore hashes all that the bytes depend on, to any depth, and nothing else, so
//! that most columns keep theirs through a restore. Stored models hold these hashes: what goes into
//! one must never change.

use pgrx::pg_sys as oids;
use xxhash_rust::xxh3::Xxh3;

use crate::pg::attribute::Attribute;
use crate::pg::datum::Storage;
use crate::pg::types::{self, Shape};
use crate::pg::{Oid, interrupts, session};

/// Of a column that matches no type.
pub const UNPROVEN: u64 = 0;

/// A value of these is the OID of a database object, and a restore gives that object another.
const OBJECT_REFERENCES: [Oid; 11] = [
    oids::REGCLASSOID,
    oids::REGCOLLATIONOID,
    oids::REGCONFIGOID,
    oids::REGDICTIONARYOID,
    oids::REGNAMESPACEOID,
    oids::REGOPEROID,
    oids::REGOPERATOROID,
    oids::REGPROCOID,
    oids::REGPROCEDUREOID,
    oids::REGROLEOID,
    oids::REGTYPEOID,
];

pub fn fingerprint(type_id: Oid, collation: Oid) -> u64 {
    let mut hash = Hash(Xxh3::new());
    hash.layout(type_id, false);
    hash.collation(collation);
    hash.0.digest()
}

/// Whether a type's values mean the same in every database, and it and the collation have the same OIDs.
pub fn is_portable(type_id: Oid, collation: Oid) -> bool {
    types::is_built_in(type_id)
        && [
            Oid::INVALID,
            oids::DEFAULT_COLLATION_OID,
            oids::C_COLLATION_OID,
        ]
        .contains(&collation)
        && types::exists(type_id)
        && is_same_everywhere(type_id, false)
}

struct Hash(Xxh3);

impl Hash {
    fn number(&mut self, number: u64) {
        self.0.update(&number.to_le_bytes());
    }

    fn oid(&mut self, oid: Oid) {
        self.number(oid.to_u32().into());
    }

    fn name(&mut self, name: &[u8]) {
        self.number(name.len() as u64);
        self.0.update(name);
    }

    fn collation(&mut self, collation: Oid) {
        self.name(&types::collation_name(collation).unwrap_or_default());
    }

    /// A container's bytes hold the OIDs of the types and enum labels inside it.
    fn layout(&mut self, declared: Oid, is_contained: bool) {
        interrupts::check_stack_depth();
        let type_id = types::base_type(declared);
        let shape = types::shape(type_id);
        if is_contained {
            self.oid(declared);
        }
        if is_contained || shape.is_container() || types::is_built_in(type_id) {
            self.oid(type_id);
        }
        self.name(&Storage::of(type_id).signature());
        match shape {
            Shape::Scalar(name) => {
                self.name(&name);
                if OBJECT_REFERENCES.contains(&type_id) {
                    self.number(session::cluster());
                    self.oid(session::database());
                } else if !types::is_built_in(type_id) {
                    let [function, library] = types::implementation(type_id);
                    self.name(function.as_bytes());
                    self.name(library.rsplit('/').next().unwrap_or_default().as_bytes());
                }
            }
            // On its own, a label is stored as its position.
            Shape::Enum(labels) => {
                self.number(labels.len() as u64);
                labels
                    .into_iter()
                    .filter(|_| is_contained)
                    .for_each(|label| self.oid(label));
            }
            Shape::Collection(part) => self.layout(part, true),
            Shape::Row(fields) => {
                self.number(fields.len() as u64);
                for field in fields {
                    self.number(field.length as u64);
                    self.number(field.alignment.into());
                    self.number(field.type_id.is_some().into());
                    if let Some(part) = field.type_id {
                        self.layout(part, true);
                        self.collation(field.collation);
                    }
                }
            }
        }
    }
}

/// Today's fingerprint for a column that release 0.1.0 stored with `old`, if that proves enough.
///
/// That release left out dropped fields, labels' OIDs and a type's implementation. None of those
/// can change under a value within one database, but each can in a restore.
pub fn upgrade(old: u64, attribute: &Attribute, is_restored: bool) -> u64 {
    let Attribute {
        type_id, collation, ..
    } = *attribute;
    let mut hash = Xxh3::new();
    hash_as_released(type_id, false, &mut hash);
    hash.update(&types::collation_name(collation).unwrap_or_default());
    match hash.digest() == old && (!is_restored || is_same_everywhere(type_id, false)) {
        true => fingerprint(type_id, collation),
        false => UNPROVEN,
    }
}

fn hash_as_released(type_id: Oid, is_contained: bool, hash: &mut Xxh3) {
    interrupts::check_stack_depth();
    let type_id = types::base_type(type_id);
    let shape = types::shape(type_id);
    if is_contained || types::is_built_in(type_id) || shape.is_container() {
        hash.update(&type_id.to_u32().to_le_bytes());
    }
    match shape {
        Shape::Enum(labels) => hash.update(&(labels.len() as u32).to_le_bytes()),
        Shape::Scalar(name) => {
            hash.update(&name);
            hash.update(&Storage::of(type_id).signature());
        }
        container => container
            .parts()
            .into_iter()
            .for_each(|part| hash_as_released(part, true, hash)),
    }
}

fn is_same_everywhere(declared: Oid, is_contained: bool) -> bool {
    let type_id = types::base_type(declared);
    match types::shape(type_id) {
        _ if is_contained && !types::is_built_in(declared) => false,
        Shape::Scalar(_) if types::is_built_in(type_id) => !OBJECT_REFERENCES.contains(&type_id),
        Shape::Scalar(_) => types::belongs_to_an_extension(type_id),
        Shape::Enum(_) => true,
        Shape::Collection(part) => types::is_built_in(type_id) && is_same_everywhere(part, true),
        Shape::Row(_) => false,
    }
}
