//! Tells from a file's times that nothing has written to it, without reading it.
//!
//! Summing a large model would take longer than the rest of a connection's first plan. So once a
//! file is known to be right, it is sealed: its modification time is set a day before the time of
//! that very change, which the system records and nobody can set. A write makes the two times
//! equal. Anything else that is done to the file, even putting the first back, moves the second.
//!
//! A file with no seal is not wrong for that. It only has its checksum tested.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

const BACKDATED_BY: Duration = Duration::from_secs(24 * 60 * 60);
/// The system takes a file's times from a clock that ticks as seldom as every 10 ms.
const TOLERANCE: Duration = Duration::from_millis(20);
/// A failing disk changes no time, so a seal expires, and one reader tests the checksum again.
const VALID_FOR: Duration = Duration::from_secs(10 * 60);

/// Differs once a file is replaced or anything is done to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    pub inode: u64,
    pub length: u64,
    changed_at: SystemTime,
    modified_at: Option<SystemTime>,
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        let changed = Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32);
        Self {
            inode: metadata.ino(),
            length: metadata.len(),
            changed_at: SystemTime::UNIX_EPOCH + changed,
            modified_at: metadata.modified().ok(),
        }
    }

    pub fn is_sealed(self) -> bool {
        let gap = (self.modified_at)
            .and_then(|modified_at| self.changed_at.duration_since(modified_at).ok());
        gap.is_some_and(|gap| gap.abs_diff(BACKDATED_BY) < TOLERANCE)
            && self.changed_at.elapsed().is_ok_and(|age| age < VALID_FOR)
    }
}

/// A failure only costs the readers work.
pub fn apply(file: &File) {
    let _ = file.set_modified(SystemTime::now() - BACKDATED_BY);
}
