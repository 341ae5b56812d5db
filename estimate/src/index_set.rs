//! Sets of small numbers, such as relations by their places in the range table.

/// The members below 64, which are nearly always all, need no allocation.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct IndexSet {
    first: u64,
    /// Never ends in an empty word, so that equal sets have equal fields.
    rest: Vec<u64>,
}

impl IndexSet {
    #[inline]
    pub fn of(member: usize) -> Self {
        let mut set = Self::default();
        set.insert(member);
        set
    }

    /// Bit `i` of word `w` stands for `64 * w + i`, as in PostgreSQL's `Bitmapset`.
    #[inline]
    pub fn from_words(words: &[u64]) -> Self {
        match words {
            [] => Self::default(),
            &[first] => Self {
                first,
                rest: Vec::new(),
            },
            [first, rest @ ..] => {
                let used = rest
                    .iter()
                    .rposition(|&word| word != 0)
                    .map_or(0, |last| last + 1);
                Self {
                    first: *first,
                    rest: rest[..used].to_vec(),
                }
            }
        }
    }

    #[inline]
    pub fn insert(&mut self, member: usize) {
        if member < 64 {
            self.first |= 1 << member;
            return;
        }
        self.rest.resize(self.rest.len().max(member / 64), 0);
        self.rest[member / 64 - 1] |= 1 << (member % 64);
    }

    #[inline]
    pub fn add_all(&mut self, other: &Self) {
        self.first |= other.first;
        if self.rest.len() < other.rest.len() {
            self.rest.resize(other.rest.len(), 0);
        }
        for (own, word) in self.rest.iter_mut().zip(&other.rest) {
            *own |= word;
        }
    }

    #[inline]
    pub fn intersection(&self, other: &Self) -> Self {
        let first = self.first & other.first;
        if self.rest.is_empty() || other.rest.is_empty() {
            return Self {
                first,
                rest: Vec::new(),
            };
        }
        let rest = self
            .rest
            .iter()
            .zip(&other.rest)
            .map(|(own, word)| own & word);
        Self::from_words(&Vec::from_iter(std::iter::once(first).chain(rest)))
    }

    #[inline]
    pub fn contains(&self, member: usize) -> bool {
        let word = match member / 64 {
            0 => self.first,
            position => self.rest.get(position - 1).copied().unwrap_or(0),
        };
        word >> (member % 64) & 1 == 1
    }

    #[inline]
    pub fn is_subset_of(&self, other: &Self) -> bool {
        self.first & !other.first == 0
            && self.rest.len() <= other.rest.len()
            && self
                .rest
                .iter()
                .zip(&other.rest)
                .all(|(own, word)| own & !word == 0)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.first == 0 && self.rest.is_empty()
    }

    #[inline]
    pub fn len(&self) -> usize {
        let rest: u32 = self.rest.iter().map(|word| word.count_ones()).sum();
        (self.first.count_ones() + rest) as usize
    }

    /// Its member, if it has exactly one.
    pub fn only(&self) -> Option<usize> {
        self.iter().next().filter(|_| self.len() == 1)
    }

    /// In ascending order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        let (mut word, mut position) = (self.first, 0);
        std::iter::from_fn(move || {
            while word == 0 {
                word = *self.rest.get(position)?;
                position += 1;
            }
            let bit = word.trailing_zeros() as usize;
            word &= word - 1;
            Some(64 * position + bit)
        })
    }
}

impl FromIterator<usize> for IndexSet {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        let mut set = Self::default();
        for member in members {
            set.insert(member);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_the_standard_set() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [a, b]: [BTreeSet<usize>; 2] = [(); 2].map(|()| {
                let limit = [4, 64, 70, 300][random.usize(..4)];
                (0..random.usize(..6))
                    .map(|_| random.usize(..limit))
                    .collect()
            });
            let [x, y] = [&a, &b].map(|set| IndexSet::from_iter(set.iter().copied()));
            assert!(x.iter().eq(a.iter().copied()));
            assert_eq!((x.len(), x.is_empty()), (a.len(), a.is_empty()));
            assert!((0..400).all(|member| x.contains(member) == a.contains(&member)));
            assert_eq!(x.is_subset_of(&y), a.is_subset(&b));
            assert_eq!(x.intersection(&y), a.intersection(&b).copied().collect());
            let mut both = x.clone();
            both.add_all(&y);
            assert_eq!(both, a.union(&b).copied().collect());
        }
    }

    #[test]
    fn empty_words_at_the_end_make_no_difference() {
        assert_eq!(IndexSet::from_words(&[4, 0, 0]), IndexSet::of(2));
        assert_eq!(IndexSet::from_words(&[0, 2, 0]).only(), Some(65));
    }
}
