//! Byte strings held end to end, with a hash index when they are looked up.

use std::borrow::Cow;
use std::hash::Hasher;

use hashbrown::HashTable;
use rustc_hash::FxHasher;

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
    index: HashTable<u32>,
}

impl Interner {
    #[inline]
    pub fn find(&self, value: &[u8]) -> Option<usize> {
        let is_value = |&id: &u32| same_bytes(self.values.get(id as usize), value);
        let id = self.index.find(hash(value), is_value)?;
        Some(*id as usize)
    }

    /// Adds a value that `find` does not know.
    pub fn insert(&mut self, value: &[u8]) {
        let id = self.values.len() as u32;
        self.values.push(value);
        let rehash = |&id: &u32| hash(self.values.get(id as usize));
        self.index.insert_unique(hash(value), id, rehash);
    }
}

#[inline]
fn hash(value: &[u8]) -> u64 {
    let mut hasher = FxHasher::default();
    hasher.write(value);
    hasher.finish()
}

/// `==`, without a call to `memcmp` for the short values that most columns hold.
#[inline]
fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && match a.len() {
            4..8 => {
                a.first_chunk::<4>() == b.first_chunk() && a.last_chunk::<4>() == b.last_chunk()
            }
            8..=16 => {
                a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk()
            }
            _ => a == b,
        }
}
