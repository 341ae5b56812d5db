//! Arrays that all backends share. They exist only if the library is in `shared_preload_libraries`.
//!
//! An element must hold no pointer, which would mean nothing to another process.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use pgrx::pg_sys::{self, Datum, LWLock, LWLockMode::LW_EXCLUSIVE};

use super::errors::guard;

/// All three run in the postmaster.
pub struct Callbacks {
    /// Calls each array's `request`.
    pub request: fn(),
    /// Calls each array's `create`. It runs again after a crash.
    pub start: fn(),
    /// The server is shutting down, and has not crashed.
    pub stop: fn(),
}

struct Installed {
    callbacks: Callbacks,
    request: pg_sys::shmem_request_hook_type,
    start: pg_sys::shmem_startup_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("hooks are set after this is")
}

/// Only while preloading.
pub fn install(callbacks: Callbacks) {
    // SAFETY: this runs once, while the library loads, and the library is never unloaded.
    unsafe {
        INSTALLED.get_or_init(|| Installed {
            callbacks,
            request: pg_sys::shmem_request_hook,
            start: pg_sys::shmem_startup_hook,
        });
        pg_sys::shmem_request_hook = Some(request);
        pg_sys::shmem_startup_hook = Some(start);
    }
}

unsafe extern "C-unwind" fn request() {
    // SAFETY: this frame has nothing to drop.
    unsafe {
        if let Some(previous) = installed().request {
            previous();
        }
        guard(installed().callbacks.request);
    }
}

unsafe extern "C-unwind" fn start() {
    // SAFETY: this frame has nothing to drop.
    unsafe {
        if let Some(previous) = installed().start {
            previous();
        }
        guard(|| {
            (installed().callbacks.start)();
            pg_sys::on_shmem_exit(Some(stop), Datum::null());
        });
    }
}

unsafe extern "C-unwind" fn stop(exit_code: c_int, _argument: Datum) {
    if exit_code == 0 {
        // SAFETY: this frame has nothing to drop.
        unsafe { guard(installed().callbacks.stop) };
    }
}

pub struct SharedArray<T> {
    name: &'static CStr,
    first: AtomicPtr<T>,
    length: AtomicUsize,
}

impl<T: Default> SharedArray<T> {
    pub const fn new(name: &'static CStr) -> Self {
        const { assert!(!std::mem::needs_drop::<T>() && align_of::<T>() <= 64) };
        Self {
            name,
            first: AtomicPtr::new(std::ptr::dangling_mut()),
            length: AtomicUsize::new(0),
        }
    }

    pub fn request(&self, length: usize) {
        // SAFETY: it adds to a total, or raises an error if this is not the time for it.
        unsafe { pg_sys::RequestAddinShmemSpace(length * size_of::<T>()) };
    }

    pub fn create(&self, length: usize) {
        // SAFETY: no backend runs yet, and the memory is large enough and aligned to a cache line.
        let first = unsafe {
            let bytes = length * size_of::<T>();
            let first = pg_sys::ShmemInitStruct(self.name.as_ptr(), bytes, &mut false).cast::<T>();
            (0..length).for_each(|position| first.add(position).write(T::default()));
            first
        };
        self.first.store(first, Relaxed);
        self.length.store(length, Relaxed);
    }

    /// Empty unless it was created.
    #[inline]
    pub fn get(&self) -> &[T]
    where
        T: Sync,
    {
        // SAFETY: the elements are initialised, and outlast every backend.
        unsafe { std::slice::from_raw_parts(self.first.load(Relaxed), self.length.load(Relaxed)) }
    }
}

/// An array behind one lightweight lock.
pub struct LockedArray<T> {
    array: SharedArray<T>,
    lock: AtomicPtr<LWLock>,
}

impl<T: Default> LockedArray<T> {
    pub const fn new(name: &'static CStr) -> Self {
        Self {
            array: SharedArray::new(name),
            lock: AtomicPtr::new(null_mut()),
        }
    }

    pub fn request(&self, length: usize) {
        self.array.request(length);
        // SAFETY: it copies the name.
        unsafe { pg_sys::RequestNamedLWLockTranche(self.array.name.as_ptr(), 1) };
    }

    pub fn create(&self, length: usize) {
        self.array.create(length);
        // SAFETY: the tranche was requested, with one lock.
        let locks = unsafe { pg_sys::GetNamedLWLockTranche(self.array.name.as_ptr()) };
        self.lock.store(locks.cast(), Relaxed);
    }

    /// `change` must be brief, call nothing of PostgreSQL's, and not come back here. `None` if there
    /// is no array, or if the postmaster finds that a backend has died in the middle of a change.
    pub fn with_lock<R>(&self, change: impl FnOnce(&mut [T]) -> R) -> Option<R> {
        struct Held(*mut LWLock);
        impl Drop for Held {
            fn drop(&mut self) {
                // SAFETY: this backend holds it.
                unsafe { pg_sys::LWLockRelease(self.0) };
            }
        }

        let lock = self.lock.load(Relaxed);
        if lock.is_null() {
            return None;
        }
        // SAFETY: the lock gives this backend the only reference to the elements.
        unsafe {
            if pg_sys::IsUnderPostmaster {
                pg_sys::LWLockAcquire(lock, LW_EXCLUSIVE);
            } else if !pg_sys::LWLockConditionalAcquire(lock, LW_EXCLUSIVE) {
                return None;
            }
            let _held = Held(lock);
            let SharedArray { first, length, .. } = &self.array;
            let elements =
                std::slice::from_raw_parts_mut(first.load(Relaxed), length.load(Relaxed));
            Some(change(elements))
        }
    }
}
