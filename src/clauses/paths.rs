//! Paths into documents: all the ways to spell one, and searches among a path's encoded values.

use std::ops::Range;

use code_model::{Dictionary, Lookup, ValueRange, ValueSet};
use pgrx::pg_sys as oids;
use smallvec::{SmallVec, smallvec};

use super::placing::{ORDER_PRESERVING, position_of_bytes};
use crate::columns::document;
use crate::columns::document::{Encoded, Place};
use crate::pg::expr::Expr;
use crate::pg::jsonb::Json;
use crate::pg::types::Strategy;
use crate::pg::{Attno, Oid, interrupts, types};

const AS_JSON: [u32; 4] = [
    oids::F_JSONB_OBJECT_FIELD,
    oids::F_JSONB_EXTRACT_PATH,
    oids::F_JSON_OBJECT_FIELD,
    oids::F_JSON_EXTRACT_PATH,
];
const AS_TEXT: [u32; 4] = [
    oids::F_JSONB_OBJECT_FIELD_TEXT,
    oids::F_JSONB_EXTRACT_PATH_TEXT,
    oids::F_JSON_OBJECT_FIELD_TEXT,
    oids::F_JSON_EXTRACT_PATH_TEXT,
];
const TO_NUMBER: [u32; 6] = [
    oids::F_INT2_JSONB,
    oids::F_INT4_JSONB,
    oids::F_INT8_JSONB,
    oids::F_FLOAT4_JSONB,
    oids::F_FLOAT8_JSONB,
    oids::F_NUMERIC_JSONB,
];
const NUMBERS: [Oid; 6] = [
    oids::INT2OID,
    oids::INT4OID,
    oids::INT8OID,
    oids::FLOAT4OID,
    oids::FLOAT8OID,
    oids::NUMERICOID,
];

/// A document column, and constant keys into it.
#[derive(Clone, Copy)]
pub struct DocumentPath {
    pub column: (usize, Attno),
    pub place: Place,
    pub depth: usize,
    /// The last step gives text, and not JSON.
    pub is_text: bool,
    /// A key is a number, which may be a position in an array.
    pub may_index: bool,
}

impl DocumentPath {
    pub fn of(expr: Expr) -> Option<Self> {
        let expr = expr.unlabelled();
        let is_document = |expr: Expr| {
            [oids::JSONBOID, oids::JSONOID].contains(&types::base_type(expr.type_id()))
        };
        if let Some(column) = expr.column() {
            return is_document(expr).then_some(Self {
                column,
                place: Place::ROOT,
                depth: 0,
                is_text: false,
                may_index: false,
            });
        }
        let function = expr.function().map_or(0, Oid::to_u32);
        let is_text = AS_TEXT.contains(&function);
        let is_step = is_text || AS_JSON.contains(&function);
        if !is_step
            && !(is_document(expr) && (expr.is_subscripting() || expr.is_cast_through_text()))
        {
            return None;
        }
        interrupts::check_stack_depth();
        let children = expr.children();
        let (parent, keys) = if is_step {
            children.split_first()?
        } else {
            children.split_last()?
        };
        let mut path = Self::of(*parent).filter(|path| !path.is_text)?;
        for key in keys {
            let is_array = key.type_id() == oids::TEXTARRAYOID;
            let keys = key
                .constants(is_array)
                .filter(|keys| !keys.has_null && (is_array || key.type_id() == oids::TEXTOID))?;
            for key in keys.values {
                path.may_index |=
                    str::from_utf8(&key.bytes).is_ok_and(|key| key.parse::<i32>().is_ok());
                (path.place, path.depth) = (path.place.key(&key.bytes), path.depth + 1);
            }
        }
        Some(Self { is_text, ..path })
    }

    /// Whether a tally has counted what lies here.
    pub fn is_tallied(self) -> bool {
        !self.may_index && self.depth <= document::MAX_DEPTH
    }
}

/// Whether `expr` only casts `path` to a number, and perhaps that to another.
pub fn is_number_of(expr: Expr, path: Expr) -> bool {
    let expr = expr.unlabelled();
    let [child] = expr.children()[..] else {
        return false;
    };
    let function = expr.function().map_or(0, Oid::to_u32);
    NUMBERS.contains(&expr.type_id())
        && match child.unlabelled() == path {
            true => expr.is_cast_through_text() || TO_NUMBER.contains(&function),
            false => ORDER_PRESERVING.contains(&function) && is_number_of(child, path),
        }
}

/// The values equal to an encoded one.
pub fn range_of(dictionary: &Dictionary, encoded: &[u8]) -> ValueRange {
    let lookup = dictionary.locate(|stored| stored.cmp(encoded));
    let Lookup::Interval { below, above, .. } = lookup else {
        return lookup.range(0.5);
    };
    let position = match [below, Some(encoded), above].map(|value| document::number_in(value?)) {
        [Some(low), Some(own), Some(high)] if high > low => (own - low) / (high - low),
        _ => position_of_bytes(below, encoded, above),
    };
    lookup.range(position.clamp(1e-9, 1.0 - 1e-9))
}

/// The values whose type is one of `tags`.
pub fn of_types(dictionary: &Dictionary, tags: Range<u8>) -> ValueSet {
    let [from, to] = [tags.start, tags.end].map(|tag| range_of(dictionary, &[tag]));
    ValueSet::from(from.at_least()).intersection(&to.less().into())
}

/// The encoded values that `->>` would give as `text`.
pub fn spellings(text: &[u8]) -> SmallVec<[Encoded; 3]> {
    let mut spellings: SmallVec<[Encoded; 3]> = smallvec![document::encode(Json::String(text))];
    match text {
        b"true" | b"false" => spellings.push(document::encode(Json::Bool(text == b"true"))),
        _ => {
            let number = str::from_utf8(text)
                .ok()
                .and_then(|text| text.parse::<f64>().ok());
            spellings.extend(
                number
                    .filter(|number| number.is_finite())
                    .map(|number| document::encode_number(number, false)),
            );
        }
    }
    spellings
}

/// The numbers that compare with `number` as `strategy` says, whether or not they are in quotes.
pub fn numbers(dictionary: &Dictionary, strategy: Strategy, number: f64) -> ValueSet {
    let [plain, quoted] = [false, true]
        .map(|is_quoted| range_of(dictionary, &document::encode_number(number, is_quoted)));
    let set = match strategy {
        Strategy::Equal => return ValueSet::of_ranges([plain, quoted]),
        Strategy::Less => plain.less(),
        Strategy::AtMost => quoted.at_most(),
        Strategy::AtLeast => plain.at_least(),
        Strategy::Greater => quoted.greater(),
    };
    of_types(dictionary, document::NUMBER..document::STRING).intersection(&set.into())
}
