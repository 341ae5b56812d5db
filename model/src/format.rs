//! The stored form of a model, and the only module that knows bincode.
//!
//! | Bytes | Content |
//! |---|---|
//! | 0..4 | `CoDe` |
//! | 4..8 | format version |
//! | 8..16 | XXH3 of all that follows |
//! | 16..24 | total length |
//! | 24..32 | length of the metadata |
//! | 32.. | the arrays, aligned to 8 bytes or, from 4 kB, to 64; then the metadata |
//!
//! The metadata is the model without its arrays, and their lengths. Integers are little-endian.

use std::borrow::Cow;

use bytemuck::Pod;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{FormatError, ensure};
use crate::model::Model;

const _: () = assert!(
    cfg!(target_endian = "little"),
    "stored arrays are used in place, and they are little-endian"
);

pub const FORMAT_VERSION: u32 = 1;
const MAGIC: &[u8; 4] = b"CoDe";
const HEADER_BYTES: usize = 32;
const DECODE_LIMIT: usize = 16 << 20;

/// At least the metadata and padding of a dictionary, a factor or a block, or the header's size.
pub(crate) const PART_BYTES: usize = 128;

/// What is left of `bytes` for a model's parts, after the header and large arrays' padding.
pub(crate) fn usable_bytes(bytes: usize) -> usize {
    (bytes - bytes / 64).saturating_sub(PART_BYTES)
}

/// Large arrays are read by vector instructions, which are slow across cache lines.
fn aligned(offset: usize, size: usize) -> usize {
    offset.next_multiple_of(if size < 4096 { 8 } else { 64 })
}

/// Walks a model's arrays in their stored order, to write them or to point them at stored bytes.
pub(crate) trait Arrays<'a> {
    fn visit<T: Pod>(&mut self, array: &mut Cow<'a, [T]>) -> Result<(), FormatError>;
}

struct Writer {
    bytes: Vec<u8>,
    lengths: Vec<u32>,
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

struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
    lengths: std::vec::IntoIter<u32>,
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

impl<'a> Model<'a> {
    pub fn to_bytes(mut self) -> Vec<u8> {
        let mut writer = Writer {
            bytes: vec![0; HEADER_BYTES],
            lengths: Vec::new(),
        };
        self.arrays(&mut writer).expect("writing cannot fail");
        let metadata = encode(&(&self, &writer.lengths));
        let mut bytes = writer.bytes;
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

    /// Checks every byte. The arrays are used in place if `bytes` is aligned to 8.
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
        let (mut model, lengths): (Model, Vec<u32>) = decode(metadata)?;
        let mut reader = Reader {
            bytes: arrays,
            offset: HEADER_BYTES,
            lengths: lengths.into_iter(),
        };
        model.arrays(&mut reader)?;
        ensure(reader.offset == arrays.len(), "array")?;
        Ok(model)
    }
}

/// The checksum that a stored model states, once its header is found in order.
pub fn checksum(bytes: &[u8]) -> Result<u64, FormatError> {
    if bytes.len() < HEADER_BYTES {
        return Err(FormatError::Truncated);
    }
    if !bytes.starts_with(MAGIC) {
        return Err(FormatError::Magic);
    }
    let version = word(bytes, 4) as u32;
    if version != FORMAT_VERSION {
        return Err(FormatError::Version(version));
    }
    if word(bytes, 16) != bytes.len() as u64 {
        return Err(FormatError::Truncated);
    }
    Ok(word(bytes, 8))
}

fn word(bytes: &[u8], offset: usize) -> u64 {
    bytemuck::pod_read_unaligned(&bytes[offset..offset + 8])
}

fn config() -> impl bincode::config::Config {
    (bincode::config::standard().with_little_endian())
        .with_variable_int_encoding()
        .with_limit::<DECODE_LIMIT>()
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, config()).expect("metadata is plain data")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    match bincode::serde::decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        _ => Err(FormatError::Invalid("description")),
    }
}
