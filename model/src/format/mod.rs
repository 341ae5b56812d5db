//! The stored form of a model: the header, and the choice of a reader by the header's version.
//!
//! | Bytes | Content |
//! |---|---|
//! | 0..4 | `CoDe` |
//! | 4..8 | format version |
//! | 8..16 | XXH3 of all that follows |
//! | 16..24 | total length |
//! | 24..32 | length of the metadata |
//! | 32.. | the arrays, then the metadata |
//!
//! Integers are little-endian. A new version gets a file beside `v1.rs` and an arm in `reader`.

mod codec;
mod parts;
mod v1;
mod v2;

use xxhash_rust::xxh3::xxh3_64;

use crate::error::FormatError;
use crate::model::Model;

/// The version that [`Model::to_bytes`] writes.
pub const FORMAT_VERSION: u32 = 2;
const MAGIC: &[u8; 4] = b"CoDe";
const HEADER_BYTES: usize = 32;

impl<'a> Model<'a> {
    pub fn to_bytes(self) -> Vec<u8> {
        let (mut bytes, metadata) = v2::write(self, HEADER_BYTES);
        bytes.extend_from_slice(&metadata);

        let length = bytes.len() as u64;
        bytes[0..4].copy_from_slice(MAGIC);
        bytes[4..8].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
        bytes[16..24].copy_from_slice(&length.to_le_bytes());
        bytes[24..32].copy_from_slice(&(metadata.len() as u64).to_le_bytes());
        let checksum = xxh3_64(&bytes[16..]);
        bytes[8..16].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// Verifies the checksum and validates the model. Its arrays are used in place if `bytes` is
    /// aligned to 8, and copied otherwise.
    pub fn open(bytes: &'a [u8]) -> Result<Self, FormatError> {
        if checksum(bytes)? != xxh3_64(&bytes[16..]) {
            return Err(FormatError::Checksum);
        }
        let model = Self::reopen(bytes)?;
        model.validate()?;
        Ok(model)
    }

    /// Opens bytes that [`Model::open`] has accepted before, reading only their metadata.
    pub fn reopen(bytes: &'a [u8]) -> Result<Self, FormatError> {
        checksum(bytes)?;
        let arrays_end = (bytes.len() as u64).checked_sub(word(bytes, 24));
        let (arrays, metadata) = bytes.split_at(arrays_end.ok_or(FormatError::Truncated)? as usize);
        reader(bytes)?(arrays, HEADER_BYTES, metadata)
    }
}

/// The checksum in the header. This checks the magic number, version and length, but not the
/// checksum itself.
pub fn checksum(bytes: &[u8]) -> Result<u64, FormatError> {
    if bytes.len() < HEADER_BYTES {
        return Err(FormatError::Truncated);
    }
    if !bytes.starts_with(MAGIC) {
        return Err(FormatError::Magic);
    }
    reader(bytes)?;
    if word(bytes, 16) != bytes.len() as u64 {
        return Err(FormatError::Truncated);
    }
    Ok(word(bytes, 8))
}

/// The length that the header gives, where other bytes may follow the model's.
pub fn length_of_first(bytes: &[u8]) -> Result<usize, FormatError> {
    let is_within = bytes.len() >= HEADER_BYTES && word(bytes, 16) <= bytes.len() as u64;
    (is_within.then(|| word(bytes, 16) as usize)).ok_or(FormatError::Truncated)
}

/// Takes the bytes before the metadata, the offset of the arrays in them, and the metadata.
type Reader = for<'a> fn(&'a [u8], usize, &[u8]) -> Result<Model<'a>, FormatError>;

fn reader(header: &[u8]) -> Result<Reader, FormatError> {
    match word(header, 4) as u32 {
        1 => Ok(v1::read),
        2 => Ok(v2::read),
        version => Err(FormatError::Version(version)),
    }
}

fn word(bytes: &[u8], offset: usize) -> u64 {
    bytemuck::pod_read_unaligned(&bytes[offset..offset + 8])
}
