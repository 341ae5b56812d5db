//! The order in which a scan meets its rows, in terms of the model's columns.

use smallvec::SmallVec;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct OrderKey {
    pub column: usize,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// The leading sort keys that the model knows, which may be none.
pub type Order = SmallVec<[OrderKey; 3]>;

impl OrderKey {
    /// So many bins, as the scan meets them. Bin 0 is NULL's.
    pub(crate) fn bins(self, count: usize) -> impl Iterator<Item = usize> {
        let values = (1..count).map(move |step| {
            if self.is_descending {
                count - step
            } else {
                step
            }
        });
        let (first, last) = if self.has_nulls_first {
            (Some(0), None)
        } else {
            (None, Some(0))
        };
        first.into_iter().chain(values).chain(last)
    }
}
