//! Keeps calls into PostgreSQL out of generic functions.
//!
//! pgrx inlines about 2 kB of error handling at each call, and a generic function is compiled once
//! for each of its callers. These hand a closure to a function that is compiled only once.

use std::ops::ControlFlow;

/// Runs `work` through `around`, which calls its argument once.
pub(super) fn once<R>(work: impl FnOnce() -> R, around: impl FnOnce(&mut dyn FnMut())) -> R {
    let (mut work, mut result) = (Some(work), None);
    around(&mut || result = work.take().map(|work| work()));
    result.expect("the work is run once")
}

pub(super) type Visitor<'a, T> = &'a mut dyn FnMut(&T) -> ControlFlow<()>;

/// Has `walk` visit its items until the first error.
pub(super) fn until_error<T: ?Sized, E>(
    mut visit: impl FnMut(&T) -> Result<(), E>,
    walk: impl FnOnce(Visitor<T>),
) -> Result<(), E> {
    let mut result = Ok(());
    walk(&mut |item| {
        result = visit(item);
        match result {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        }
    });
    result
}
