//! Reads the documents and arrays in a tuple, within the limits.

use pgrx::pg_sys as oids;

use super::document;
use crate::pg::attribute::Attribute;
use crate::pg::jsonb::Json;
use crate::pg::scan::Tuple;
use crate::pg::{datum, types};

/// A column that holds many values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Jsonb,
    Json,
    Array,
}

impl Container {
    pub fn of(attribute: &Attribute) -> Option<Self> {
        match types::base_type(attribute.type_id) {
            _ if attribute.is_virtual => None,
            oids::JSONBOID => Some(Self::Jsonb),
            oids::JSONOID => Some(Self::Json),
            other => types::element_type(other).map(|_| Self::Array),
        }
    }

    /// Lends the tuple's document to `read`. One that is too large, or that only `json` would
    /// accept, reads as an empty object.
    pub fn with_document<R>(
        self,
        tuple: &Tuple,
        slot: usize,
        read: impl FnOnce(Option<Json>) -> R,
    ) -> R {
        let empty = serde_json::Value::Object(serde_json::Map::new());
        if tuple.toasted_length(slot) > document::MAX_BYTES {
            return read(Some(Json::parsed(&empty)));
        }
        match (self, tuple.bytes(slot)) {
            (_, None) => read(None),
            (Self::Jsonb, Some(bytes)) => read(Json::binary(bytes)),
            (_, Some(text)) => read(Some(Json::parsed(
                &serde_json::from_slice(text).unwrap_or(empty),
            ))),
        }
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
