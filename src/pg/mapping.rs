//! Read-only mappings of files in the data directory.

use std::fs::File;
use std::path::Path;

pub use memmap2::Mmap;

/// Maps a file that is written once, before it gets its name, and afterwards only unlinked.
pub fn map_immutable(file: &File) -> std::io::Result<Mmap> {
    // SAFETY: only the server's own user can write in the data directory, and it never changes
    // such a file.
    let mapping = unsafe { Mmap::map(file) }?;
    // Estimates read all over it, so address translation is much of their time. Only a hint.
    #[cfg(target_os = "linux")]
    let _ = mapping.advise(memmap2::Advice::HugePage);
    Ok(mapping)
}

/// Creates a file with the permissions of the data directory's other files, through the umask
/// that the postmaster set.
pub fn create(path: &Path) -> std::io::Result<File> {
    // Only the last directory is made, so that nothing brings a dropped database's back.
    if let Some(directory) = path.parent() {
        let _ = std::fs::create_dir(directory);
    }
    (File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true))
    .open(path)
}
