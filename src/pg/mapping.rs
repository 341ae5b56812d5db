//! Read-only mappings of files in the data directory.
//!
//! Reading a page that has been cut off its file, or that the disk cannot deliver, raises SIGBUS,
//! and the postmaster answers that by restarting the cluster. So a handler puts zeros in place of
//! such a mapping, and the read goes on. That can spoil one statement's estimates, or fail it.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::ptr::null_mut;
use std::sync::{Mutex, OnceLock};

use memmap2::Mmap;

pub struct Mapping(Mmap);

/// The addresses of every mapping. It is never locked while one is read, so the handler cannot wait
/// for its own thread.
static MAPPED: Mutex<Vec<Range<usize>>> = Mutex::new(Vec::new());
static EARLIER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

impl Mapping {
    /// For a file that is written once, before it gets its name, and afterwards only unlinked.
    pub fn of(file: &File) -> std::io::Result<Self> {
        // SAFETY: only the server's own user can write in the data directory, and the server never
        // changes such a file.
        let bytes = unsafe { Mmap::map(file) }?;
        // Estimates read all over it, so address translation is much of their time. Only a hint.
        #[cfg(target_os = "linux")]
        let _ = bytes.advise(memmap2::Advice::HugePage);
        EARLIER_ACTION.get_or_init(install_handler);
        let mapping = Self(bytes);
        if let Ok(mut all) = MAPPED.lock() {
            all.push(mapping.addresses());
        }
        Ok(mapping)
    }

    fn addresses(&self) -> Range<usize> {
        let start = self.0.as_ptr().addr();
        start..start + self.0.len()
    }
}

impl std::ops::Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if let Ok(mut all) = MAPPED.lock() {
            all.retain(|other| *other != self.addresses());
        }
    }
}

/// Returns the action that it replaces.
fn install_handler() -> libc::sigaction {
    // SAFETY: all zeros is a valid action, and the handler has the signature that SA_SIGINFO asks
    // for.
    unsafe {
        let [mut action, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as libc::sighandler_t;
        action.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGBUS, &action, &mut earlier);
        earlier
    }
}

unsafe extern "C" fn on_bus_error(_: c_int, cause: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes the cause, which has an address if the kernel raised the signal.
    let address = unsafe { ((*cause).si_code > 0).then(|| (*cause).si_addr().addr()) };
    if address.is_some_and(replace_with_zeros) {
        return;
    }
    // It is not ours, so it does what it would have done without this library.
    if let Some(earlier) = EARLIER_ACTION.get() {
        // SAFETY: both may be called in a handler. A fault happens again by itself on return.
        unsafe {
            libc::sigaction(libc::SIGBUS, earlier, null_mut());
            if address.is_none() {
                libc::raise(libc::SIGBUS);
            }
        }
    }
}

/// Returns whether `address` is in one of our mappings, and can be read now.
fn replace_with_zeros(address: usize) -> bool {
    let Ok(all) = MAPPED.lock() else {
        return false;
    };
    let Some(addresses) = all.iter().find(|addresses| addresses.contains(&address)) else {
        return false;
    };
    let (start, length) = (addresses.start as *mut c_void, addresses.len());
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: these addresses are one live mapping's, which unmaps whatever is there when dropped.
    unsafe { libc::mmap(start, length, libc::PROT_READ, flags, -1, 0) != libc::MAP_FAILED }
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
