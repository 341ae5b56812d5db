//! PostgreSQL's lists.

use pgrx::pg_sys;

/// # Safety
/// `list` is NIL or a list of `T` pointers, and does not change during the iteration.
pub unsafe fn pointers<T>(
    list: *mut pg_sys::List,
) -> impl ExactSizeIterator<Item = *mut T> + Clone {
    // SAFETY: the caller vouches for the list.
    let length = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    // SAFETY: as above, and the index is below the length.
    (0..length).map(move |index| unsafe { (*(*list).elements.add(index)).ptr_value.cast() })
}

/// # Safety
/// `list` is NIL or a list of integers, and does not change during the iteration.
pub unsafe fn integers(list: *mut pg_sys::List) -> impl Iterator<Item = std::ffi::c_int> {
    // SAFETY: the caller vouches for the list, which has as many cells as it says.
    unsafe {
        (0..list.as_ref().map_or(0, |list| list.length as usize))
            .map(move |index| (*(*list).elements.add(index)).int_value)
    }
}

/// Empties a list of OIDs into a vector.
///
/// # Safety
/// `list` is NIL or a list of OIDs that the caller owns.
pub unsafe fn oids(list: *mut pg_sys::List) -> Vec<pg_sys::Oid> {
    // SAFETY: the caller vouches for the list, and each index is below its length.
    unsafe {
        let length = list.as_ref().map_or(0, |list| list.length as usize);
        let oids = (0..length)
            .map(|index| (*(*list).elements.add(index)).oid_value)
            .collect();
        pg_sys::list_free(list);
        oids
    }
}

/// A new list in the current memory context.
pub fn of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: the list is NIL or our own, and lappend does not look at the item.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    items.into_iter().fold(std::ptr::null_mut(), append)
}
