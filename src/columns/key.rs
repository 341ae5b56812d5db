//! Hashes a join's key alike in every table that has it.

use code_model::Key;
use pgrx::pg_sys as oids;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::order::scalar;
use crate::pg::attribute::Attribute;
use crate::pg::datum::Hasher;
use crate::pg::scan::Tuple;
use crate::pg::{Oid, datum, types};

struct Part {
    slot: usize,
    type_id: Oid,
    /// `None` for an integer of any width, which needs no call.
    hasher: Option<Hasher>,
}

pub struct KeyReader(Vec<Part>);

impl KeyReader {
    /// Whether equal values of the two columns have the same hash.
    pub fn can_match(a: &Attribute, b: &Attribute) -> bool {
        let family = |attribute: &Attribute| {
            types::hashing(types::base_type(attribute.type_id)).map(|(family, _)| family)
        };
        family(a).is_some() && family(a) == family(b)
    }

    /// `columns` are the key's in this table, each with its slot in a tuple. `referenced` are those
    /// that they [can match](KeyReader::can_match), whose collations decide what is equal.
    pub fn new<'a>(
        columns: impl Iterator<Item = (usize, &'a Attribute)>,
        referenced: &[Attribute],
    ) -> Self {
        let part = |((slot, attribute), referenced): ((usize, &Attribute), &Attribute)| {
            let type_id = types::base_type(attribute.type_id);
            let is_integer = [oids::INT2OID, oids::INT4OID, oids::INT8OID].contains(&type_id);
            let hasher = (!is_integer).then(|| {
                Hasher::new(type_id, referenced.collation).expect("the columns can match")
            });
            Part {
                slot,
                type_id,
                hasher,
            }
        };
        Self(columns.zip(referenced).map(part).collect())
    }

    /// `None` if any part is NULL, since such a key joins nothing.
    #[inline]
    pub fn read(&mut self, tuple: &Tuple) -> Option<Key> {
        let mut key = Key {
            hash: 0,
            position: 0.0,
        };
        for Part {
            slot,
            type_id,
            hasher,
        } in &mut self.0
        {
            let bytes = tuple.bytes(*slot)?;
            let hash = hasher
                .as_mut()
                .map_or_else(|| datum::integer(bytes) as u64, |hasher| hasher.hash(bytes));
            key.hash = xxh3_64_with_seed(&hash.to_le_bytes(), key.hash);
            key.position = scalar(*type_id, bytes).map_or(key.position, |place| place as f32);
        }
        Some(key)
    }
}
