//! The last bytes of each shared file: a checksum, and what in the catalog it was made from.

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
    pub source: Source,
}

#[derive(Clone, Copy)]
pub enum Source {
    /// Any change to the model's row ends it.
    Row(Version),
    /// The bytes of a training, which outlast the appends and refreshes that change their row.
    Training { toast_id: u32, trained_at: i64 },
}

impl Origin {
    fn to_bytes(self) -> [u8; ORIGIN_BYTES] {
        // A row's position has 48 bits, and any time since 2009 has more.
        let source = match self.source {
            Source::Row(row) => u128::from(row.position) << 32 | u128::from(row.xmin),
            Source::Training {
                toast_id,
                trained_at,
            } => u128::from(trained_at as u64) << 32 | u128::from(toast_id),
        };
        (source << 32 | u128::from(self.relation.to_u32())).to_le_bytes()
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
