//! Byte strings held end to end, with a hash index when they are looked up.

use std::borrow::Cow;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::hash::hash_words;

/// The caller's order on one column's values.
pub(crate) trait Order: Fn(&[u8], &[u8]) -> std::cmp::Ordering {}

impl<F: Fn(&[u8], &[u8]) -> std::cmp::Ordering> Order for F {}

#[derive(Debug, Clone, Default)]
pub(crate) struct Values<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub ends: Cow<'a, [u32]>,
}

impl Values<'_> {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..self.ends[index] as usize]
    }

    pub fn push(&mut self, value: &[u8]) {
        self.bytes.to_mut().extend_from_slice(value);
        self.ends.to_mut().push(self.bytes.len() as u32);
    }

    /// Binary search, where `probe` orders a stored value against the one sought.
    #[inline]
    pub fn search(
        &self,
        mut probe: impl FnMut(&[u8]) -> std::cmp::Ordering,
    ) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            match probe(self.get(middle)) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
                std::cmp::Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}

/// Numbers byte strings in the order they are first seen.
#[derive(Default)]
pub(super) struct Interner {
    pub values: Values<'static>,
    index: HashTable<(Key, u32)>,
}

impl Interner {
    #[inline(always)]
    pub fn find(&self, value: &[u8]) -> Option<usize> {
        let key = Key::of(value);
        let mut candidates = self.index.iter_hash(key.hash());
        let found = candidates.find(|&&(other, id)| {
            other == key
                && (value.len() <= Key::EXACT_BYTES || self.values.get(id as usize) == value)
        });
        Some(found?.1 as usize)
    }

    /// Adds a value that `find` does not know.
    pub fn insert(&mut self, value: &[u8]) {
        let (key, id) = (Key::of(value), self.values.len() as u32);
        self.values.push(value);
        self.index
            .insert_unique(key.hash(), (key, id), |(key, _)| key.hash());
    }
}

/// Holds a short value inline, so that a lookup need not read `Values`. For a long value it holds a
/// hash.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    words: [u64; 2],
    length: u32,
}

impl Key {
    const EXACT_BYTES: usize = 16;

    /// A short value is held as its first and last 8 or 4 bytes, which may overlap.
    #[inline]
    fn of(value: &[u8]) -> Self {
        let words = if value.len() > Self::EXACT_BYTES {
            [FxBuildHasher.hash_one(value), 0]
        } else if let Some(ends) = value.first_chunk().zip(value.last_chunk()) {
            [*ends.0, *ends.1].map(u64::from_le_bytes)
        } else if let Some(ends) = value.first_chunk().zip(value.last_chunk()) {
            [*ends.0, *ends.1].map(|end| u32::from_le_bytes(end).into())
        } else {
            [
                value
                    .iter()
                    .fold(0, |word, &byte| word << 8 | u64::from(byte)),
                0,
            ]
        };
        let length = value.len() as u32;
        Self { words, length }
    }

    #[inline]
    fn hash(self) -> u64 {
        hash_words(&[self.words[0], self.words[1] ^ u64::from(self.length)])
    }
}
