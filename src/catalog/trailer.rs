//! The last bytes of each shared file, which say which row of the catalog it was made from.

use crate::pg::Oid;
use crate::pg::sys_scan::Version;

const BYTES: usize = 16;

/// One version of one relation's model.
#[derive(Clone, Copy)]
pub struct Origin {
    pub relation: Oid,
    pub version: Version,
}

impl Origin {
    fn to_bytes(self) -> [u8; 16] {
        let row = u128::from(self.version.position) << 32 | u128::from(self.version.xmin);
        (row << 32 | u128::from(self.relation.to_u32())).to_le_bytes()
    }
}

pub fn of(_content: &[u8], origin: Origin) -> Vec<u8> {
    origin.to_bytes().to_vec()
}

/// Whether the file says that it is of `origin`.
pub fn names(file: &[u8], origin: Origin) -> bool {
    file.len() >= BYTES && file.ends_with(&origin.to_bytes())
}

/// What comes before the trailer, in a file that has one.
pub fn content(file: &[u8]) -> &[u8] {
    &file[..file.len() - BYTES]
}
