//! State that belongs to one backend, and lasts as long as it does.
//!
//! It is never dropped. Registering a thread-local's destructor searches every loaded library,
//! which a connection's first plan would pay for.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::thread::LocalKey;

pub struct Local<T: 'static>(pub &'static LocalKey<ManuallyDrop<RefCell<T>>>);

impl<T> Local<T> {
    pub fn with_borrow<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        self.0.with(|cell| read(&cell.borrow()))
    }

    pub fn with_borrow_mut<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        self.0.with(|cell| change(&mut cell.borrow_mut()))
    }
}

/// Declares a [`Local`] that starts as its type's default.
macro_rules! backend_local {
    ($(#[$doc:meta])* static $name:ident: $type:ty) => {
        $(#[$doc])*
        static $name: $crate::pg::local::Local<$type> = {
            thread_local! {
                static KEY: std::mem::ManuallyDrop<std::cell::RefCell<$type>> = Default::default();
            }
            $crate::pg::local::Local(&KEY)
        };
    };
}
pub(crate) use backend_local;
