//! Reads a `jsonb` value in place, or a parsed `json` one. Bytes that make no sense read as missing.

use std::cmp::Ordering;
use std::ops::Range;

use super::numeric::Numeric;

// From jsonb.h. The format is stable, since pg_upgrade keeps the data.
const COUNT: u32 = 0x0fff_ffff;
const IS_SCALAR: u32 = 0x1000_0000;
const IS_OBJECT: u32 = 0x2000_0000;
const HAS_OFFSET: u32 = 0x8000_0000;

pub const EMPTY_OBJECT: [u8; 4] = IS_OBJECT.to_le_bytes();

#[derive(Clone, Copy)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(f64),
    String(&'a [u8]),
    Array(Members<'a>),
    Object(Members<'a>),
}

#[derive(Clone, Copy)]
pub enum Members<'a> {
    Binary(Entries<'a>),
    Parsed(&'a serde_json::Value),
}

/// An object has an entry for each key, shortest first, and then one for each value.
#[derive(Clone, Copy)]
pub struct Entries<'a> {
    entries: &'a [[u8; 4]],
    data: &'a [u8],
}

impl<'a> Json<'a> {
    /// `bytes` are without the varlena header.
    pub fn binary(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk()?;
        let header = u32::from_le_bytes(*header);
        let count = ((header & COUNT) as usize) << u32::from(header & IS_OBJECT != 0);
        let (entries, data) = rest.split_at_checked(4 * count)?;
        let container = Entries {
            entries: entries.as_chunks().0,
            data,
        };
        match header {
            _ if header & IS_SCALAR != 0 => container.child(0),
            _ if header & IS_OBJECT != 0 => Some(Self::Object(Members::Binary(container))),
            _ => Some(Self::Array(Members::Binary(container))),
        }
    }

    pub fn parsed(value: &'a serde_json::Value) -> Self {
        match value {
            serde_json::Value::Null => Self::Null,
            serde_json::Value::Bool(value) => Self::Bool(*value),
            serde_json::Value::Number(number) => Self::Number(number.as_f64().unwrap_or_default()),
            serde_json::Value::String(text) => Self::String(text.as_bytes()),
            serde_json::Value::Array(_) => Self::Array(Members::Parsed(value)),
            serde_json::Value::Object(_) => Self::Object(Members::Parsed(value)),
        }
    }

    pub fn get(self, key: &[u8]) -> Option<Self> {
        match self {
            Self::Object(Members::Parsed(object)) => {
                object.get(str::from_utf8(key).ok()?).map(Self::parsed)
            }
            Self::Object(Members::Binary(object)) => {
                let keys = object.entries.len() / 2;
                let (mut low, mut high) = (0, keys);
                while low < high {
                    let middle = (low + high) / 2;
                    let own = object.bytes(middle)?;
                    match own.len().cmp(&key.len()).then_with(|| own.cmp(key)) {
                        Ordering::Less => low = middle + 1,
                        Ordering::Greater => high = middle,
                        Ordering::Equal => return object.child(keys + middle),
                    }
                }
                None
            }
            _ => None,
        }
    }

    /// Visits an object's values with their keys, or an array's elements, while `visit` returns true.
    pub fn all_members(self, mut visit: impl FnMut(Option<&'a [u8]>, Self) -> bool) -> bool {
        match self {
            Self::Object(Members::Binary(object)) => {
                let keys = object.entries.len() / 2;
                (0..keys).all(|key| {
                    object
                        .child(keys + key)
                        .is_some_and(|value| visit(object.bytes(key), value))
                })
            }
            Self::Array(Members::Binary(array)) => (0..array.entries.len()).all(|index| {
                array
                    .child(index)
                    .is_some_and(|element| visit(None, element))
            }),
            Self::Object(Members::Parsed(object)) => (object.as_object().into_iter().flatten())
                .all(|(key, value)| visit(Some(key.as_bytes()), Self::parsed(value))),
            Self::Array(Members::Parsed(array)) => (array.as_array().into_iter().flatten())
                .all(|element| visit(None, Self::parsed(element))),
            _ => true,
        }
    }
}

impl<'a> Entries<'a> {
    /// An entry holds its length, or now and then the offset of its end.
    fn span(self, index: usize) -> Option<Range<usize>> {
        let mut start = 0;
        for entry in self
            .entries
            .get(..index)?
            .iter()
            .rev()
            .map(|entry| u32::from_le_bytes(*entry))
        {
            start += (entry & COUNT) as usize;
            if entry & HAS_OFFSET != 0 {
                break;
            }
        }
        let entry = u32::from_le_bytes(*self.entries.get(index)?);
        Some(start..(entry & COUNT) as usize + if entry & HAS_OFFSET == 0 { start } else { 0 })
    }

    fn bytes(self, index: usize) -> Option<&'a [u8]> {
        self.data.get(self.span(index)?)
    }

    fn child(self, index: usize) -> Option<Json<'a>> {
        let span = self.span(index)?;
        let aligned = || self.data.get(span.start.next_multiple_of(4)..span.end);
        match u32::from_le_bytes(self.entries[index]) >> 28 & 7 {
            0 => self.data.get(span).map(Json::String),
            1 => {
                let number = aligned()?;
                let header = if number.first()? & 1 == 1 { 1 } else { 4 };
                Some(Json::Number(Numeric::new(number.get(header..)?).to_float()))
            }
            2 => Some(Json::Bool(false)),
            3 => Some(Json::Bool(true)),
            4 => Some(Json::Null),
            _ => Json::binary(aligned()?),
        }
    }
}
