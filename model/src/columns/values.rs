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
        let bytes = self.bytes.to_mut();
        // Grow by a quarter: long values are most of a survey's memory, and doubling wastes half.
        if bytes.len() + value.len() > bytes.capacity() {
            bytes.reserve_exact(value.len() + bytes.len() / 4);
        }
        bytes.extend_from_slice(value);
        self.ends.to_mut().push(self.bytes.len() as u32);
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.to_mut().shrink_to_fit();
        self.ends.to_mut().shrink_to_fit();
    }

    /// Binary search, where `probe` orders a stored value against the one sought.
    #[inline]
    pub fn search(&self, probe: impl FnMut(&[u8]) -> std::cmp::Ordering) -> Result<usize, usize> {
        self.search_in(0..self.len(), probe)
    }

    #[inline]
    pub fn search_in(
        &self,
        candidates: std::ops::Range<usize>,
        mut probe: impl FnMut(&[u8]) -> std::cmp::Ordering,
    ) -> Result<usize, usize> {
        let (mut low, mut high) = (candidates.start, candidates.end);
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

/// Finds the position of a value in a [`Values`], which its owner passes in.
#[derive(Default)]
pub(super) struct Index(HashTable<Entry>);

/// A [`Key`] and its position. As a tuple it would be padded to a third more.
struct Entry {
    words: [u64; 2],
    length: u32,
    id: u32,
}

impl Entry {
    #[inline(always)]
    fn key(&self) -> Key {
        let Self { words, length, .. } = *self;
        Key { words, length }
    }
}

impl Index {
    pub fn of(values: &Values) -> Self {
        let mut index = Self(HashTable::with_capacity(values.len()));
        (0..values.len()).for_each(|id| index.insert(values.get(id), id));
        index
    }

    #[inline(always)]
    pub fn find(&self, values: &Values, value: &[u8]) -> Option<usize> {
        let key = Key::of(value);
        let found = self.0.iter_hash(key.hash()).find(|entry| {
            entry.key() == key
                && (value.len() <= Key::EXACT_BYTES || values.get(entry.id as usize) == value)
        });
        Some(found?.id as usize)
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.allocation_size()
    }

    fn insert(&mut self, value: &[u8], id: usize) {
        let (Key { words, length }, id) = (Key::of(value), id as u32);
        let entry = Entry { words, length, id };
        (self.0).insert_unique(entry.key().hash(), entry, |entry| entry.key().hash());
    }
}

/// Numbers byte strings in the order they are first seen.
#[derive(Default)]
pub(super) struct Interner {
    pub values: Values<'static>,
    index: Index,
}

impl Interner {
    #[inline(always)]
    pub fn find(&self, value: &[u8]) -> Option<usize> {
        self.index.find(&self.values, value)
    }

    /// Adds a value that `find` does not know.
    pub fn insert(&mut self, value: &[u8]) {
        self.index.insert(value, self.values.len());
        self.values.push(value);
    }

    pub fn heap_bytes(&self) -> usize {
        let Values { bytes, ends } = &self.values;
        // An upper bound, given how `Values::push` grows each array.
        bytes.len() + bytes.len() / 4 + 2 * size_of_val(&**ends) + self.index.heap_bytes()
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
