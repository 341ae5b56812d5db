//! Makes a failed allocation an error.
//!
//! Rust aborts when an allocation fails, and PostgreSQL then restarts every connection. An
//! allocator may not panic either. So work that needs much memory first maps a [`Reserve`], which
//! costs nothing until it is touched. What the system refuses is served from there, and
//! [`is_short`] tells the work to stop at its next check for interrupts.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};

#[global_allocator]
static ALLOCATOR: WithReserves = WithReserves;

/// Several, since work can nest, and an allocation can outlive the work that made it.
static REGIONS: Mutex<[Option<Region>; 8]> = Mutex::new([None; 8]);
/// The live allocations in all regions. While there is none, freeing takes no lock.
static BORROWED: AtomicUsize = AtomicUsize::new(0);
static IS_SHORT: AtomicBool = AtomicBool::new(false);

/// Addresses are handed out once, from `start` up, so they hold zeros.
#[derive(Clone, Copy)]
struct Region {
    start: usize,
    next: usize,
    end: usize,
    /// Its allocations, and its [`Reserve`] while that lives.
    users: usize,
    is_open: bool,
}

pub struct Reserve {
    slot: usize,
}

impl Reserve {
    /// `bytes` must cover what the work allocates between two checks. `None` if the system refuses.
    pub fn new(bytes: usize) -> Option<Self> {
        let mut regions = regions();
        let slot = regions.iter().position(Option::is_none)?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: it maps new memory, wherever there is room.
        let start = unsafe {
            libc::mmap(
                null_mut(),
                bytes,
                libc::PROT_READ | libc::PROT_WRITE,
                flags,
                -1,
                0,
            )
        };
        (start != libc::MAP_FAILED).then(|| {
            let start = start.expose_provenance();
            regions[slot] = Some(Region {
                start,
                next: start,
                end: start + bytes,
                users: 1,
                is_open: true,
            });
            Self { slot }
        })
    }
}

impl Drop for Reserve {
    fn drop(&mut self) {
        let region = &mut regions()[self.slot];
        region.iter_mut().for_each(|region| region.is_open = false);
        leave(region);
        IS_SHORT.store(false, SeqCst);
    }
}

/// Whether the system has refused an allocation since the work began.
#[inline]
pub fn is_short() -> bool {
    IS_SHORT.load(SeqCst)
}

fn regions() -> MutexGuard<'static, [Option<Region>; 8]> {
    REGIONS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn leave(slot: &mut Option<Region>) {
    slot.iter_mut().for_each(|region| region.users -= 1);
    if let Some(Region { start, end, .. }) = slot.take_if(|region| region.users == 0) {
        // SAFETY: the mapping is ours, and nothing in it is in use.
        unsafe { libc::munmap(with_exposed_provenance_mut(start), end - start) };
    }
}

#[cold]
fn borrow(layout: Layout) -> *mut u8 {
    for region in regions()
        .iter_mut()
        .flatten()
        .filter(|region| region.is_open)
    {
        let address = region.next.next_multiple_of(layout.align());
        if address + layout.size() <= region.end {
            (region.next, region.users) = (address + layout.size(), region.users + 1);
            BORROWED.fetch_add(1, SeqCst);
            IS_SHORT.store(true, SeqCst);
            return with_exposed_provenance_mut(address);
        }
    }
    null_mut()
}

/// The slot of the region that an allocation lies in, if any.
#[inline]
fn lender_of(pointer: *mut u8) -> Option<usize> {
    let holds = |slot: &Option<Region>| {
        slot.is_some_and(|region| (region.start..region.end).contains(&pointer.addr()))
    };
    (BORROWED.load(SeqCst) > 0).then(|| regions().iter().position(holds))?
}

#[inline]
fn or_borrow(pointer: *mut u8, layout: Layout) -> *mut u8 {
    if pointer.is_null() {
        borrow(layout)
    } else {
        pointer
    }
}

struct WithReserves;

// SAFETY: memory is the system allocator's, or an aligned part of a region that is handed out once
// and stays mapped until it is returned. Each goes back to where it came from, and nothing panics.
unsafe impl GlobalAlloc for WithReserves {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that the system allocator needs.
        or_borrow(unsafe { System.alloc(layout) }, layout)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        or_borrow(unsafe { System.alloc_zeroed(layout) }, layout)
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        match lender_of(pointer) {
            Some(slot) => {
                leave(&mut regions()[slot]);
                BORROWED.fetch_sub(1, SeqCst);
            }
            // SAFETY: it is in no region, so it is the system allocator's.
            None => unsafe { System.dealloc(pointer, layout) },
        }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the allocation and the size. A failure leaves it alone.
        unsafe {
            if lender_of(pointer).is_none() {
                let resized = System.realloc(pointer, layout, size);
                if !resized.is_null() {
                    return resized;
                }
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                std::ptr::copy_nonoverlapping(pointer, moved, layout.size().min(size));
                self.dealloc(pointer, layout);
            }
            moved
        }
    }
}
