//! The last bytes of each shared file: a checksum, and the row of the catalog that it was made
//! from.

use xxhash_rust::xxh3::xxh3_64;

use crate::pg::Oid;
use crate::pg::sys_scan::Version;

const CHECKSUM_BYTES: usize = 8;
const ORIGIN_BYTES: usize = 16;
const BYTES: usize = CHECKSUM_BYTES + ORIGIN_BYTES;

/// One version of one relation's model.
#[derive(Clone, Copy)]
pub struct Origin {
    pub relation: Oid,
    pub version: Version,
}

impl Origin {
    fn to_bytes(self) -> [u8; ORIGIN_BYTES] {
        let row = u128::from(self.version.position) << 32 | u128::from(self.version.xmin);
        (row << 32 | u128::from(self.relation.to_u32())).to_le_bytes()
    }
}

pub fn of(content: &[u8], origin: Origin) -> Vec<u8> {
    [&xxh3_64(content).to_le_bytes()[..], &origin.to_bytes()].concat()
}

/// Whether the file is of `origin`, and as it was written. This reads all of it.
pub fn proves(file: &[u8], origin: Origin) -> bool {
    names(file, origin) && file.ends_with(&of(content(file), origin))
}

/// Whether the file says that it is of `origin`.
pub fn names(file: &[u8], origin: Origin) -> bool {
    file.len() >= BYTES && file.ends_with(&origin.to_bytes())
}

/// What comes before the trailer, in a file that has one.
pub fn content(file: &[u8]) -> &[u8] {
    &file[..file.len() - BYTES]
}
