//! The function from a key to its class, which all the tables of a join share.

use crate::error::{FormatError, ensure};

pub const CLASSES: usize = 256;
/// The last classes are ranges of the keys that the survey did not meet or keep.
pub(super) const RANGES: usize = 16;
pub(super) const FIRST_RANGE: usize = CLASSES - RANGES;
const MAGIC: &[u8; 8] = b"CoDeKey1";

/// Equal keys must give equal values of this, in every table.
#[derive(Debug, Clone, Copy)]
pub struct Key {
    pub hash: u64,
    /// Its place on a line, or 0 if the type has none.
    pub position: f32,
}

#[derive(Debug, Clone, PartialEq)]
pub struct KeyClasses {
    /// Where each range but the first starts.
    pub(super) starts: [f32; RANGES - 1],
    /// For each class, the keys that any table had, and those that the referenced table lacked.
    pub(super) keys: [f32; CLASSES],
    pub(super) orphans: [f32; CLASSES],
    /// An open hash table. A slot is 0, or 24 bits of a key's hash and then its class.
    pub(super) slots: Vec<u32>,
}

impl KeyClasses {
    pub(super) fn with_room_for(keys: usize) -> Self {
        Self {
            starts: [f32::INFINITY; RANGES - 1],
            keys: [0.0; CLASSES],
            orphans: [0.0; CLASSES],
            slots: vec![0; keys + keys / 2 + 1],
        }
    }

    fn mark(hash: u64) -> u32 {
        (hash as u32 & !0xff).max(0x100)
    }

    #[inline]
    pub(super) fn first_slot(&self, hash: u64) -> usize {
        (((hash >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    /// The slot that holds the key, or else the empty one where it would go.
    #[inline]
    fn slot(&self, hash: u64) -> usize {
        let mut slot = self.first_slot(hash);
        while self.slots[slot] != 0 && self.slots[slot] & !0xff != Self::mark(hash) {
            slot = if slot + 1 == self.slots.len() {
                0
            } else {
                slot + 1
            };
        }
        slot
    }

    pub(super) fn insert(&mut self, hash: u64, class: u8) {
        let slot = self.slot(hash);
        self.slots[slot] = Self::mark(hash) | u32::from(class);
    }

    /// The key's class, and its slot if it has one.
    #[inline]
    pub(super) fn find(&self, key: Key) -> (u8, Option<usize>) {
        let slot = self.slot(key.hash);
        match self.slots[slot] {
            0 => (
                (FIRST_RANGE + self.starts.partition_point(|&start| start < key.position)) as u8,
                None,
            ),
            found => (found as u8, Some(slot)),
        }
    }

    pub fn lists(&self, key: Key) -> bool {
        self.find(key).1.is_some()
    }

    /// Whether a class holds keys that the survey did not list, as all newer keys are.
    pub fn is_unlisted(class: usize) -> bool {
        class >= FIRST_RANGE
    }

    pub fn size_bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.slots)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let floats = [&self.starts[..], &self.keys, &self.orphans].concat();
        [
            MAGIC,
            bytemuck::cast_slice(&floats),
            bytemuck::cast_slice(&self.slots),
        ]
        .concat()
    }

    pub fn open(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut words = (bytes
            .strip_prefix(MAGIC)
            .ok_or(FormatError::Magic)?
            .as_chunks()
            .0
            .iter())
        .map(|word| u32::from_le_bytes(*word));
        let mut float = |_| words.next().map_or(f32::NAN, f32::from_bits);
        let classes = Self {
            starts: std::array::from_fn(&mut float),
            keys: std::array::from_fn(&mut float),
            orphans: std::array::from_fn(&mut float),
            slots: words.collect(),
        };
        let is_count = |count: &f32| (0.0..1e30).contains(count);
        // A search ends at an empty slot.
        ensure(
            classes.slots.contains(&0) && classes.keys.iter().chain(&classes.orphans).all(is_count),
            "key class",
        )?;
        Ok(classes)
    }
}
