//! Keeps the statements across a clean restart, in a file beside core's own statistics.
//!
//! The file holds a checksum of the library's version and the rest, and then the entries. It exists
//! only while the server is down, so neither a crash nor a base backup brings old verdicts back.

use std::fs;
use std::io::ErrorKind;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::entry::Entry;
use crate::error;

const PATH: &str = "pg_stat/code_statements.stat";

/// Another build may lay an entry out differently, so its file must not pass.
fn checksum(content: &[u8]) -> [u8; 8] {
    let build = format!("{} {}", env!("CARGO_PKG_VERSION"), size_of::<Entry>());
    xxh3_64_with_seed(content, xxh3_64(build.as_bytes())).to_le_bytes()
}

pub fn save(entries: &[Entry]) {
    let content = bincode::serde::encode_to_vec(entries, bincode::config::standard())
        .expect("an entry is plain data");
    if let Err(cause) = fs::write(PATH, [&checksum(&content)[..], &content].concat()) {
        error::log(format!("could not write file \"{PATH}\": {cause}"));
    }
}

/// Reads the file, and removes it.
pub fn take() -> Vec<Entry> {
    let bytes = match fs::read(PATH).and_then(|bytes| fs::remove_file(PATH).map(|()| bytes)) {
        Ok(bytes) => bytes,
        Err(cause) => {
            if cause.kind() != ErrorKind::NotFound {
                error::log(format!("could not read file \"{PATH}\": {cause}"));
            }
            return Vec::new();
        }
    };
    decode(&bytes).unwrap_or_else(|| {
        error::log(format!(
            "file \"{PATH}\" is damaged or of another version, so code_statements starts empty"
        ));
        Vec::new()
    })
}

fn decode(bytes: &[u8]) -> Option<Vec<Entry>> {
    let (stored, content) = bytes.split_first_chunk()?;
    if *stored != checksum(content) {
        return None;
    }
    let (entries, _) =
        bincode::serde::decode_from_slice(content, bincode::config::standard()).ok()?;
    Some(entries)
}
