//! Reads the documents and arrays in a tuple, within the limits.

use pgrx::pg_sys as oids;

use super::document;
use crate::pg::attribute::Attribute;
use crate::pg::jsonb::Json;
use crate::pg::scan::Tuple;
use crate::pg::{Oid, datum, types};

/// A column that holds many values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Jsonb,
    Json,
    Array,
}

pub struct Unread;

impl Container {
    pub fn of(attribute: &Attribute) -> Option<Self> {
        match types::base_type(attribute.type_id) {
            _ if attribute.is_virtual => None,
            oids::JSONBOID => Some(Self::Jsonb),
            oids::JSONOID => Some(Self::Json),
            other => types::element_type(other).map(|_| Self::Array),
        }
    }

    /// Whether equal elements of the array have equal bytes, as their items need.
    pub fn has_plain_elements(array_type: Oid, collation: Oid) -> bool {
        const PLAIN: [Oid; 13] = [
            oids::BOOLOID,
            oids::INT2OID,
            oids::INT4OID,
            oids::INT8OID,
            oids::OIDOID,
            oids::DATEOID,
            oids::TIMEOID,
            oids::TIMESTAMPOID,
            oids::TIMESTAMPTZOID,
            oids::UUIDOID,
            oids::BYTEAOID,
            oids::TEXTOID,
            oids::VARCHAROID,
        ];
        let is_plain = |element| PLAIN.contains(&element) || types::is_enum(element);
        types::element_type(types::base_type(array_type))
            .map(types::base_type)
            .is_some_and(is_plain)
            && types::valid(collation).is_none_or(types::is_deterministic)
    }

    /// Lends the tuple's document to `read`. It is `Unread` if it is too large, or is `json` that
    /// is not UTF-8 or that `jsonb` would refuse.
    pub fn with_document<R>(
        self,
        tuple: &Tuple,
        slot: usize,
        read: impl FnOnce(Option<Json>) -> R,
    ) -> Result<R, Unread> {
        if tuple.toasted_length(slot) > document::MAX_BYTES {
            return Err(Unread);
        }
        Ok(match (self, tuple.bytes(slot)) {
            (_, None) => read(None),
            (Self::Jsonb, Some(bytes)) => read(Json::binary(bytes)),
            (_, Some(text)) => read(Some(Json::parsed(
                &serde_json::from_slice(text).or(Err(Unread))?,
            ))),
        })
    }

    /// Visits the first elements of the tuple's array that are not NULL. Returns its length.
    pub fn each_element(tuple: &Tuple, slot: usize, mut visit: impl FnMut(&[u8])) -> Option<usize> {
        if tuple.toasted_length(slot) > document::MAX_BYTES {
            return Some(document::MAX_BYTES);
        }
        let mut left = document::MAX_NODES;
        Some(datum::each_element(tuple.bytes(slot)?, |element| {
            element.into_iter().for_each(&mut visit);
            left -= 1;
            left > 0
        }))
    }
}
