//! A column's type, as a model needs it: its values as bytes, and their order.

use code_model::Kind;
use pgrx::pg_sys as oids;
use rustc_hash::FxHashMap;

use super::fingerprint::{UNPROVEN, fingerprint};
use super::order::Comparator;
use crate::pg::attribute::Attribute;
use crate::pg::datum::{self, Function, Operation, Storage};
use crate::pg::types::{self, Btree, Shape};
use crate::pg::{Oid, compat, routine};

pub struct ColumnType {
    /// The type below any domains.
    pub type_id: Oid,
    pub collation: Oid,
    pub storage: Storage,
    pub btree: Btree,
    /// An array, range or row. Its parts can change without notice.
    pub is_container: bool,
    /// No SQL or procedural function takes part in comparing its values, so planning may do that.
    pub has_compiled_order: bool,
    /// It is a container, or is compared by a function that may do anything.
    pub may_fail_to_compare: bool,
    /// Equal only for two columns whose stored values mean the same.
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
        Self::of_type(attribute.type_id, attribute.collation)
    }

    /// For values of our own encoding, which sort as their bytes do.
    pub fn of_bytes() -> Self {
        Self {
            type_id: oids::BYTEAOID,
            collation: Oid::INVALID,
            storage: Storage::Varlena,
            btree: Btree {
                family: oids::BYTEA_BTREE_FAM_OID,
                input_type: oids::BYTEAOID,
                compare: oids::F_BYTEACMP.into(),
            },
            is_container: false,
            has_compiled_order: true,
            may_fail_to_compare: false,
            fingerprint: UNPROVEN,
            labels: None,
        }
    }

    pub fn is_integer(&self) -> bool {
        [oids::INT2OID, oids::INT4OID, oids::INT8OID].contains(&self.type_id)
    }

    /// Whether this type's comparator orders the stored values of both, and cannot fail.
    pub fn is_comparable_with(&self, other: &Self) -> bool {
        let is_same = (self.type_id, self.collation) == (other.type_id, other.collation);
        (is_same && !self.may_fail_to_compare) || (self.is_integer() && other.is_integer())
    }

    pub fn of_type(type_id: Oid, collation: Oid) -> Result<Self, String> {
        let type_id = types::base_type(type_id);
        let Some(btree) = Btree::of(type_id) else {
            let name = types::type_name(type_id);
            return Err(format!("type {name} has no default btree operator class"));
        };
        let shape = types::shape(type_id);
        let has_compiled_order = routine::has_compiled_order(type_id);
        Ok(Self {
            type_id,
            collation,
            storage: Storage::of(type_id),
            btree,
            is_container: shape.is_container(),
            has_compiled_order,
            may_fail_to_compare: shape.is_container() || !has_compiled_order,
            fingerprint: fingerprint(type_id, collation),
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

    /// Orders two stored values.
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
            oids::F_NUMERIC_CMP => Comparator::Numeric,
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
