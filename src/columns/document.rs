//! Documents and arrays as a model sees them: values at paths, and items that a row holds.
//!
//! Stored models hold these encodings and hashes, so neither may change.

use std::borrow::Cow;

use smallvec::{SmallVec, smallvec};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::order::ordered_bits;
use crate::pg::jsonb::Json;
use crate::pg::text;

/// A larger document or array is not read.
pub const MAX_BYTES: usize = 256 << 10;
/// The keys and elements that are read of one document, and how deep.
pub const MAX_NODES: usize = 256;
pub const MAX_DEPTH: usize = 6;
const MAX_STRING_BYTES: usize = 1000;
/// The share of rows whose contents may be unknown, with an estimate still resting on the rest.
pub const NEGLIGIBLE: f64 = 0.01;
/// The item of a row that was read only in part, or not at all.
pub const CUT: u64 = 1;

// An encoded value starts with one of these, so that bytes sort by type and then by value.
pub const NULL: u8 = 0;
pub const FALSE: u8 = 1;
pub const TRUE: u8 = 2;
pub const NUMBER: u8 = 3;
pub const STRING: u8 = 4;
pub const ARRAY: u8 = 5;
pub const OBJECT: u8 = 6;

pub type Encoded = SmallVec<[u8; 24]>;

/// A string that spells a number is stored as that number, with a mark, so that casts find it.
pub fn encode(value: Json) -> Encoded {
    match value {
        Json::Null => smallvec![NULL],
        Json::Bool(value) => smallvec![if value { TRUE } else { FALSE }],
        Json::Number(number) => encode_number(number, false),
        Json::String(text) => match spelt_number(text) {
            Some(number) => encode_number(number, true),
            None => [STRING]
                .iter()
                .chain(text.iter().take(MAX_STRING_BYTES))
                .copied()
                .collect(),
        },
        Json::Array(_) => smallvec![ARRAY],
        Json::Object(_) => smallvec![OBJECT],
    }
}

pub fn encode_number(number: f64, is_quoted: bool) -> Encoded {
    [NUMBER]
        .into_iter()
        .chain(ordered_bits(number).to_be_bytes())
        .chain([is_quoted.into()])
        .collect()
}

/// Only in its shortest spelling, so that the string can be had back.
fn spelt_number(text: &[u8]) -> Option<f64> {
    let is_digit = |byte: &u8| byte.is_ascii_digit() || b"-.".contains(byte);
    let text = str::from_utf8(text)
        .ok()
        .filter(|_| text.len() < 18 && text.iter().all(is_digit))?;
    text.parse()
        .ok()
        .filter(|number: &f64| (number + 0.0).to_string() == text)
}

pub fn number_in(encoded: &[u8]) -> Option<f64> {
    let bits = u64::from_be_bytes(*encoded.strip_prefix(&[NUMBER])?.first_chunk()?);
    Some(f64::from_bits(if bits >> 63 == 1 {
        bits & !(1 << 63)
    } else {
        !bits
    }))
}

/// What `->>` gives. A container's contents are not stored.
pub fn to_text(encoded: &[u8]) -> Option<Cow<'_, [u8]>> {
    Some(match encoded.split_first()? {
        (&FALSE, _) => b"false".into(),
        (&TRUE, _) => b"true".into(),
        (&NUMBER, _) => number_in(encoded)?.to_string().into_bytes().into(),
        // A string that was cut may end inside a character.
        (&STRING, text) if text.len() == MAX_STRING_BYTES => {
            text[..text.iter().rposition(u8::is_ascii)?].into()
        }
        (&STRING, text) => text.into(),
        (&ARRAY, _) => b"[]".into(),
        (&OBJECT, _) => b"{}".into(),
        _ => return None,
    })
}

/// The value as JSON text.
pub fn to_json(encoded: &[u8]) -> Vec<u8> {
    let Some(text) = to_text(encoded) else {
        return b"null".to_vec();
    };
    match encoded {
        [STRING, ..] | [NUMBER, .., 1] => {
            text::to_bytes(&serde_json::Value::from(text::from_bytes(&text)).to_string())
        }
        _ => text.into_owned(),
    }
}

pub fn describe(column: &str, keys: &[String]) -> String {
    let step = |(index, key): (usize, &String)| {
        let arrow = if index + 1 == keys.len() { "->>" } else { "->" };
        format!(" {arrow} {}", text::quote_literal(key))
    };
    std::iter::once(column.to_owned())
        .chain(keys.iter().enumerate().map(step))
        .collect()
}

/// A place in a document, as a hash. All the elements of an array are at one place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Place(u64);

impl Place {
    pub const ROOT: Self = Self(0);

    pub fn of<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> Self {
        keys.into_iter()
            .fold(Self::ROOT, |place, key| place.key(key.as_ref()))
    }

    pub fn key(self, key: &[u8]) -> Self {
        Self(xxh3_64_with_seed(key, self.0))
    }

    pub fn element(self) -> Self {
        Self(xxh3_64_with_seed(&[], !self.0))
    }

    /// The item of a row that has anything here.
    pub fn exists(self) -> u64 {
        self.0
    }

    /// The item of a row that has this value here.
    pub fn holds(self, value: &[u8]) -> u64 {
        xxh3_64_with_seed(value, self.0.wrapping_add(1))
    }
}

/// One step down: a key, or `None` for an element.
pub type Steps<'a> = SmallVec<[Option<&'a [u8]>; MAX_DEPTH]>;

/// Visits what lies below `document`, within the limits. Returns whether it reached one.
pub fn walk<'a>(document: Json<'a>, visit: &mut impl FnMut(Place, &Steps<'a>, Json<'a>)) -> bool {
    fn descend<'a>(
        parent: Json<'a>,
        place: Place,
        steps: &mut Steps<'a>,
        nodes_left: &mut usize,
        visit: &mut impl FnMut(Place, &Steps<'a>, Json<'a>),
    ) -> bool {
        let mut is_cut = false;
        // One long array or map must not use up the share of its siblings.
        let mut members_left = if steps.is_empty() {
            MAX_NODES
        } else {
            MAX_NODES / 4
        };
        parent.all_members(|key, value| {
            let place = key.map_or_else(|| place.element(), |key| place.key(key));
            steps.push(key);
            visit(place, steps, value);
            (*nodes_left, members_left) = (nodes_left.saturating_sub(1), members_left - 1);
            if steps.len() < MAX_DEPTH && *nodes_left > 0 {
                is_cut |= descend(value, place, steps, nodes_left, visit);
            }
            steps.pop();
            *nodes_left > 0 && members_left > 0
        });
        is_cut || *nodes_left == 0 || members_left == 0
    }
    descend(
        document,
        Place::ROOT,
        &mut Steps::new(),
        &mut { MAX_NODES },
        visit,
    )
}
