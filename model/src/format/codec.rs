//! Encodes metadata. This is the only module that knows bincode.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::FormatError;

const DECODE_LIMIT: usize = 16 << 20;

fn config() -> impl bincode::config::Config {
    (bincode::config::standard().with_little_endian())
        .with_variable_int_encoding()
        .with_limit::<DECODE_LIMIT>()
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, config()).expect("metadata is plain data")
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FormatError> {
    match bincode::serde::decode_from_slice(bytes, config()) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        _ => Err(FormatError::Invalid("description")),
    }
}
