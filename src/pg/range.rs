//! The bounds of a range.

use pgrx::pg_sys;

use super::Oid;
use super::datum::Storage;
use super::types::{self, Btree};

/// One end of a range that is not unbounded there.
pub struct Bound<'a> {
    pub value: &'a [u8],
    pub is_inclusive: bool,
}

/// The ends of a range that is not empty.
pub struct Bounds<'a> {
    pub lower: Option<Bound<'a>>,
    pub upper: Option<Bound<'a>>,
}

#[derive(Clone, Copy)]
pub struct RangeType {
    entry: *mut pg_sys::TypeCacheEntry,
    /// The type of its bounds, below any domains.
    pub element: Oid,
    storage: Storage,
}

impl RangeType {
    /// `None` unless it is a range whose bounds have their type's default order.
    pub fn of(type_id: Oid) -> Option<Self> {
        // SAFETY: a catalog look-up, which takes any OID.
        let element =
            types::base_type(types::valid(unsafe { pg_sys::get_range_subtype(type_id) })?);
        if types::range_comparison(type_id)? != Btree::of(element)?.compare {
            return None;
        }
        Some(Self {
            // SAFETY: the type exists, and an entry of the type cache is never freed.
            entry: unsafe {
                pg_sys::lookup_type_cache(type_id, pg_sys::TYPECACHE_RANGE_INFO as i32)
            },
            element,
            storage: Storage::of(element),
        })
    }

    /// Lends the bounds to `read`, or gives `None` for an empty range. `bytes` must come from a value
    /// of this type.
    pub fn with_bounds<R>(self, bytes: &[u8], read: impl FnOnce(Bounds) -> R) -> Option<R> {
        let (mut buffer, mut is_empty) = (Vec::new(), false);
        let (mut lower, mut upper) = (pg_sys::RangeBound::default(), pg_sys::RangeBound::default());
        let range = Storage::Varlena.datum(bytes, &mut buffer).cast_mut_ptr();
        // SAFETY: it is a range of the entry's type, aligned and with a whole header. A finite
        // bound is a datum of the element's type that points at most into `buffer`.
        unsafe {
            pg_sys::range_deserialize(self.entry, range, &mut lower, &mut upper, &mut is_empty);
            if is_empty {
                return None;
            }
            let [lower, upper] = [&lower, &upper].map(|bound| {
                (!bound.infinite).then(|| Bound {
                    value: self.storage.bytes(&bound.val),
                    is_inclusive: bound.inclusive,
                })
            });
            Some(read(Bounds { lower, upper }))
        }
    }
}
