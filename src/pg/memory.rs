//! Memory contexts.

use pgrx::pg_sys;

/// A child of the current memory context, deleted when dropped.
pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn new() -> Self {
        // SAFETY: there is always a current context, and the name is static.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"code scratch".as_ptr(),
                pg_sys::ALLOCSET_DEFAULT_MINSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// Runs `work` here and frees what it allocated. No safe value points into the current
    /// context, so none is left dangling.
    #[inline]
    pub fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        let result = {
            let _restore = Restore::current();
            // SAFETY: the context lives as long as `self`.
            unsafe { pg_sys::CurrentMemoryContext = self.0 };
            work()
        };
        // SAFETY: as above, and it is no longer current.
        unsafe {
            if !(*self.0).isReset {
                pg_sys::MemoryContextReset(self.0);
            }
        }
        result
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // After an error the parent may be gone, or takes this context with it when it goes.
        if !std::thread::panicking() {
            // SAFETY: the context is ours and not current.
            unsafe { pg_sys::MemoryContextDelete(self.0) };
        }
    }
}

/// Memory that lasts exactly as long as this value, whatever happens to the current context.
pub(super) struct Arena(pg_sys::MemoryContext);

impl Arena {
    pub fn new() -> Self {
        // SAFETY: the top context always exists, and the name is static. Core keeps spare contexts
        // with these first two sizes, so this is cheap.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"code arena".as_ptr(),
                pg_sys::ALLOCSET_SMALL_MINSIZE as usize,
                pg_sys::ALLOCSET_SMALL_INITSIZE as usize,
                pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize,
            )
        })
    }

    /// Runs `work` with this as the current context.
    #[inline]
    pub fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `self` is borrowed for longer.
        let _restore = unsafe { self.enter() };
        work()
    }

    /// Makes this the current context.
    ///
    /// # Safety
    /// The result is dropped before `self` is.
    #[inline]
    pub unsafe fn enter(&self) -> Restore {
        let restore = Restore::current();
        // SAFETY: the caller vouches for the context's life.
        unsafe { pg_sys::CurrentMemoryContext = self.0 };
        restore
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: the context is ours, and is current only while it is borrowed.
        unsafe { pg_sys::MemoryContextDelete(self.0) };
    }
}

/// Makes the context that is current now current again when dropped.
pub(super) struct Restore(pg_sys::MemoryContext);

impl Restore {
    #[inline]
    pub fn current() -> Self {
        // SAFETY: only this thread uses the variable.
        Self(unsafe { pg_sys::CurrentMemoryContext })
    }

    #[inline]
    pub fn now(&self) {
        // SAFETY: the context was current in a frame that is still running.
        unsafe { pg_sys::CurrentMemoryContext = self.0 };
    }
}

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        self.now();
    }
}

/// Hands freed heap memory back to the system, which glibc would keep for the backend's life.
pub fn release_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
