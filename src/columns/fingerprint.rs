//! Tells whether a type is still the one whose values a model stored.

use xxhash_rust::xxh3::Xxh3;

use crate::pg::datum::Storage;
use crate::pg::types::{self, Shape};
use crate::pg::{Oid, interrupts};

/// Stored models hold this, so what it hashes must never change.
pub fn fingerprint(type_id: Oid, collation: Oid) -> u64 {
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
