//! Remembers results, within a bound.

use std::cell::RefCell;
use std::hash::Hash;

use rustc_hash::FxHashMap;

/// A search over many tables asks about more sets of them than are worth their memory.
const MAX_ENTRIES: usize = 4096;

/// When it is full it forgets everything, so it may hold only what can be computed again.
pub struct Memo<K, V>(RefCell<FxHashMap<K, V>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Hash + Eq, V: Clone> Memo<K, V> {
    /// The value for `key`, computed now if need be. `compute` may use this memo too.
    #[inline]
    pub fn get(&self, key: K, compute: impl FnOnce() -> V) -> V {
        if let Some(known) = self.0.borrow().get(&key) {
            return known.clone();
        }
        let value = compute();
        let mut entries = self.0.borrow_mut();
        if entries.len() == MAX_ENTRIES {
            entries.clear();
        }
        entries.insert(key, value.clone());
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_computed_once() {
        let memo = Memo::default();
        assert_eq!(memo.get(1, || memo.get(2, || 20) + 1), 21);
        assert_eq!([memo.get(1, || 0), memo.get(2, || 0)], [21, 20]);
    }

    #[test]
    fn it_stays_within_its_bound() {
        let memo = Memo::default();
        for key in 0..3 * MAX_ENTRIES {
            assert_eq!(memo.get(key, || key), key);
            assert!(memo.0.borrow().len() <= MAX_ENTRIES);
        }
    }
}
