//! Flat aligned storage: a model's arrays lie end to end, so that they are read in place.
//!
//! Stored models depend on the alignment, and on the order in which arrays are visited.

use std::borrow::Cow;

use bytemuck::Pod;

use crate::error::{FormatError, ensure};

const _: () = assert!(
    cfg!(target_endian = "little"),
    "stored arrays are used in place, and they are little-endian"
);

/// An upper bound on the metadata and padding of one dictionary, factor or block, and on the
/// header.
pub(crate) const PART_BYTES: usize = 128;

/// The part of `bytes` left for dictionaries and blocks, after the header and the padding of large
/// arrays.
pub(crate) fn usable_bytes(bytes: usize) -> usize {
    (bytes - bytes / 64).saturating_sub(PART_BYTES)
}

/// Where an array of `size` bytes starts. Large ones start on a cache line, because vector loads
/// that cross one are slow.
fn aligned(offset: usize, size: usize) -> usize {
    offset.next_multiple_of(if size < 4096 { 8 } else { 64 })
}

/// Walks a model's arrays in their stored order, to write them or to point them at stored bytes.
pub(crate) trait Arrays<'a> {
    fn visit<T: Pod>(&mut self, array: &mut Cow<'a, [T]>) -> Result<(), FormatError>;
}

/// Appends each array to `bytes`, and records its length.
pub(crate) struct Writer {
    pub bytes: Vec<u8>,
    pub lengths: Vec<u32>,
}

impl<'a> Arrays<'a> for Writer {
    fn visit<T: Pod>(&mut self, array: &mut Cow<'a, [T]>) -> Result<(), FormatError> {
        self.lengths.push(array.len() as u32);
        // Freed as it is written, so that the model is not held twice.
        let array = std::mem::take(array);
        self.bytes
            .resize(aligned(self.bytes.len(), size_of_val(&*array)), 0);
        self.bytes.extend_from_slice(bytemuck::cast_slice(&array));
        Ok(())
    }
}

/// Points each array at its place in `bytes`, or copies it if `bytes` is misaligned.
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
    lengths: std::vec::IntoIter<u32>,
}

impl<'a> Reader<'a> {
    /// Lets `visit` read the arrays in `bytes[start..]`, which it must use up.
    pub fn read(
        bytes: &'a [u8],
        start: usize,
        lengths: Vec<u32>,
        visit: impl FnOnce(&mut Self) -> Result<(), FormatError>,
    ) -> Result<(), FormatError> {
        let mut reader = Self {
            bytes,
            offset: start,
            lengths: lengths.into_iter(),
        };
        visit(&mut reader)?;
        ensure(reader.offset == bytes.len(), "array")
    }
}

impl<'a> Arrays<'a> for Reader<'a> {
    fn visit<T: Pod>(&mut self, array: &mut Cow<'a, [T]>) -> Result<(), FormatError> {
        let invalid = || FormatError::Invalid("array");
        let size = self.lengths.next().ok_or_else(invalid)? as usize * size_of::<T>();
        let start = aligned(self.offset, size);
        self.offset = start + size;
        let bytes = self.bytes.get(start..self.offset).ok_or_else(invalid)?;
        *array = match bytemuck::try_cast_slice(bytes) {
            Ok(aligned) => Cow::Borrowed(aligned),
            Err(_) => (bytes.chunks_exact(size_of::<T>()))
                .map(bytemuck::pod_read_unaligned)
                .collect(),
        };
        Ok(())
    }
}
