//! Remembers results while one query level is planned.

use std::cell::RefCell;
use std::hash::Hash;

use rustc_hash::FxHashMap;

/// A search of many tables asks about more sets than are worth their memory.
const MAX_ENTRIES: usize = 4096;

pub struct Memo<K, V>(RefCell<FxHashMap<K, V>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Hash + Eq, V: Clone> Memo<K, V> {
    /// `compute` may use this memo too.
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
