//! The hash of dictionary keys and of tensor cells.

/// Cells are ordered by this hash, so changing it changes the trained models.
#[inline]
pub(crate) fn hash_words(key: &[u64]) -> u64 {
    let fold = |value: u64| {
        let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
        (product >> 64) as u64 ^ product as u64
    };
    fold(key.iter().fold(1, |hash, word| fold(hash ^ word)))
}
