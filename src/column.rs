//! A column's type, as a model needs it: its values as bytes, and their order.

use std::cmp::Ordering;

use code_model::Kind;
use pgrx::pg_sys as oids;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::Xxh3;

use crate::pg::datum::{self, Function, Operation, Storage};
use crate::pg::relation::Attribute;
use crate::pg::types::{self, Btree, Shape};
use crate::pg::{Oid, compat, interrupts};

const MICROSECONDS_PER_DAY: f64 = 86_400e6;

pub struct ColumnType {
    /// The type below any domains.
    pub type_id: Oid,
    pub collation: Oid,
    pub storage: Storage,
    pub btree: Btree,
    /// An array, range or row. Its parts can change without notice, and comparing it can fail.
    pub is_container: bool,
    /// Equal for two columns whose stored values mean the same, in any cluster.
    pub fingerprint: u64,
    /// An enum's values are stored as their positions, which survive renaming and restoring.
    labels: Option<Labels>,
}

struct Labels {
    by_position: Vec<[u8; 4]>,
    positions: FxHashMap<[u8; 4], [u8; 4]>,
}

impl ColumnType {
    /// The error says why a model cannot hold the column.
    pub fn of(attribute: &Attribute) -> Result<Self, String> {
        if attribute.is_virtual {
            return Err("it is a virtual generated column".to_owned());
        }
        let type_id = types::base_type(attribute.type_id);
        let Some(btree) = Btree::of(type_id) else {
            let name = types::type_name(type_id);
            return Err(format!("type {name} has no default btree operator class"));
        };
        let shape = types::shape(type_id);
        Ok(Self {
            type_id,
            collation: attribute.collation,
            storage: Storage::of(type_id),
            btree,
            is_container: matches!(shape, Shape::Container(_)),
            fingerprint: fingerprint(type_id, attribute.collation),
            labels: match shape {
                Shape::Enum(labels) => Some(Labels::new(&labels)),
                _ => None,
            },
        })
    }

    /// Whether the type is still what it was when this was made.
    pub fn is_current(&self) -> bool {
        !self.is_container || self.fingerprint == fingerprint(self.type_id, self.collation)
    }

    pub fn kind(&self) -> Kind {
        match self.type_id {
            oids::INT2OID | oids::INT4OID | oids::INT8OID | oids::MONEYOID => Kind::Continuous,
            oids::FLOAT4OID | oids::FLOAT8OID | oids::NUMERICOID => Kind::Continuous,
            oids::DATEOID | oids::TIMESTAMPOID | oids::TIMESTAMPTZOID => Kind::Continuous,
            oids::TIMEOID | oids::TIMETZOID | oids::INTERVALOID => Kind::Continuous,
            _ => Kind::Categorical,
        }
    }

    /// A datum's bytes as the model stores them. `None` for a label that is unknown here.
    #[inline]
    pub fn to_stored<'a>(&'a self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        match &self.labels {
            Some(labels) => Some(labels.positions.get(bytes.first_chunk::<4>()?)?),
            None => Some(bytes),
        }
    }

    /// The inverse of [`ColumnType::to_stored`], for a value that [`ColumnType::admits`].
    #[inline]
    pub fn to_datum_bytes<'a>(&'a self, stored: &'a [u8]) -> &'a [u8] {
        match &self.labels {
            Some(labels) => &labels.by_position[datum::integer(stored) as usize],
            None => stored,
        }
    }

    pub fn admits(&self, stored: &[u8]) -> bool {
        let is_label =
            |labels: &Labels| (datum::integer(stored) as usize) < labels.by_position.len();
        self.storage.admits(stored) && self.labels.as_ref().is_none_or(is_label)
    }

    /// Orders two stored values. It lasts as long as the current memory context.
    pub fn comparator(&self) -> Comparator {
        match self.btree.compare.to_u32() {
            _ if self.labels.is_some() => Comparator::Integer,
            oids::F_BTBOOLCMP | oids::F_BTINT2CMP | oids::F_BTINT4CMP | oids::F_BTINT8CMP => {
                Comparator::Integer
            }
            oids::F_DATE_CMP | oids::F_TIME_CMP => Comparator::Integer,
            oids::F_TIMESTAMP_CMP | oids::F_TIMESTAMPTZ_CMP => Comparator::Integer,
            oids::F_BYTEACMP | oids::F_UUID_CMP => Comparator::Bytes,
            oids::F_BTTEXTCMP if compat::is_c_collation(self.collation) => Comparator::Bytes,
            oids::F_BTFLOAT4CMP | oids::F_BTFLOAT8CMP => Comparator::Float,
            _ => {
                let function = Function::new(self.btree.compare, self.collation);
                Comparator::Function(Operation::new(
                    Vec::new(),
                    function,
                    [self.storage; 2],
                    false,
                ))
            }
        }
    }
}

impl Labels {
    fn new(labels: &[Oid]) -> Self {
        let by_position: Vec<_> = labels.iter().map(|l| l.to_u32().to_le_bytes()).collect();
        let positions =
            (by_position.iter().zip(0_u32..)).map(|(label, p)| (*label, p.to_le_bytes()));
        Self {
            positions: positions.collect(),
            by_position,
        }
    }
}

/// A btree comparison. The common ones are repeated here, since a call costs more than they do.
pub enum Comparator {
    Integer,
    Float,
    Bytes,
    Function(Operation),
}

impl Comparator {
    #[inline]
    pub fn compare(&mut self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Integer => datum::integer(a).cmp(&datum::integer(b)),
            Self::Bytes => a.cmp(b),
            Self::Function(operation) => operation.compare(a, b),
            // PostgreSQL puts NaN above all numbers, and equal to itself.
            Self::Float => {
                let (a, b) = (float(a), float(b));
                a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()))
            }
        }
    }
}

#[inline]
fn float(bytes: &[u8]) -> f64 {
    match bytes.len() {
        4 => f32::from_bits(datum::integer(bytes) as u32).into(),
        _ => f64::from_bits(datum::integer(bytes) as u64),
    }
}

/// A value's place on a line, for interpolating. Types that can be compared share a line.
pub fn scalar(type_id: Oid, bytes: &[u8]) -> Option<f64> {
    match type_id {
        oids::INT2OID | oids::INT4OID | oids::INT8OID | oids::MONEYOID => {
            Some(datum::integer(bytes) as f64)
        }
        oids::TIMEOID | oids::TIMESTAMPOID | oids::TIMESTAMPTZOID => {
            Some(datum::integer(bytes) as f64)
        }
        oids::DATEOID => Some(datum::integer(bytes) as f64 * MICROSECONDS_PER_DAY),
        oids::FLOAT4OID | oids::FLOAT8OID => Some(float(bytes)),
        oids::NUMERICOID => Some(datum::numeric_to_float(bytes)),
        _ => None,
    }
}

/// Stored models hold this, so what it hashes must never change.
fn fingerprint(type_id: Oid, collation: Oid) -> u64 {
    fn describe(type_id: Oid, is_inner: bool, hash: &mut Xxh3) {
        interrupts::check_stack_depth();
        let type_id = types::base_type(type_id);
        let shape = types::shape(type_id);
        // A container's datum holds the OIDs of its types and labels, which a restore changes.
        if is_inner || types::is_built_in(type_id) || matches!(shape, Shape::Container(_)) {
            hash.update(&type_id.to_u32().to_le_bytes());
        }
        match shape {
            Shape::Enum(labels) => hash.update(&(labels.len() as u32).to_le_bytes()),
            Shape::Container(parts) => parts
                .into_iter()
                .for_each(|part| describe(part, true, hash)),
            Shape::Scalar(name) => {
                hash.update(&name);
                hash.update(&Storage::of(type_id).signature());
            }
        }
    }
    let mut hash = Xxh3::new();
    describe(type_id, false, &mut hash);
    hash.update(&types::collation_name(collation).unwrap_or_default());
    hash.digest()
}
