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
        let used = words
            .iter()
            .rposition(|&word| word != 0)
            .map_or(0, |last| last + 1);
        match words[..used] {
            // This spares the usual case a call of memcpy.
            [only] => Self(SmallVec::from_buf_and_len([only, 0], 1)),
            _ => Self(words[..used].into()),
        }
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
        let of_word = |(position, &word): (usize, &u64)| {
            std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)))
                .take_while(|&rest| rest != 0)
                .map(move |rest| 64 * position + rest.trailing_zeros() as usize)
        };
        self.0.iter().enumerate().flat_map(of_word)
    }
}
