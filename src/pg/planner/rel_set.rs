//! Sets of relations, by their places in the range table.

use pgrx::pg_sys;
use smallvec::SmallVec;

/// A copy of a `Relids`, which outlives the memory that GEQO frees.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct RelSet(SmallVec<[u64; 2]>);

impl RelSet {
    /// # Safety
    /// `set` is null or a bitmap set.
    pub(super) unsafe fn new(set: *const pg_sys::Bitmapset) -> Self {
        // SAFETY: the set has as many words as it says.
        let words = unsafe {
            set.as_ref()
                .map_or(&[][..], |set| set.words.as_slice(set.nwords as usize))
        };
        Self(
            words[..words
                .iter()
                .rposition(|&word| word != 0)
                .map_or(0, |last| last + 1)]
                .into(),
        )
    }

    pub fn contains(&self, index: usize) -> bool {
        self.0
            .get(index / 64)
            .is_some_and(|word| word >> (index % 64) & 1 == 1)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_subset_of(&self, other: &Self) -> bool {
        self.0.len() <= other.0.len()
            && self
                .0
                .iter()
                .zip(&other.0)
                .all(|(own, other)| own & !other == 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        (0..64 * self.0.len()).filter(|&index| self.contains(index))
    }
}
