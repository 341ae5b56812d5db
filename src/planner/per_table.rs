//! A value for some tables of a query level. The usual few need no allocation.

use std::cell::RefCell;

use smallvec::SmallVec;

pub struct PerTable<T>(RefCell<SmallVec<[Option<T>; 4]>>);

impl<T> Default for PerTable<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T> PerTable<T> {
    pub fn set(&self, range_index: usize, value: T) {
        let mut values = self.0.borrow_mut();
        while values.len() <= range_index {
            values.push(None);
        }
        values[range_index] = Some(value);
    }

    pub fn with<R>(&self, range_index: usize, read: impl FnOnce(&T) -> R) -> Option<R> {
        self.0.borrow().get(range_index)?.as_ref().map(read)
    }
}
