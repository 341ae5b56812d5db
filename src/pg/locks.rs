//! Gives locks up before the transaction ends.

use pgrx::pg_sys::{self, ResourceReleasePhase};

use super::erased;

/// Runs `work` unable to write, and releases the locks that it took. It must close whatever it
/// opens. A subtransaction that is rolled back would do the same, but on a standby a conflict with
/// recovery ends a connection that is in one.
pub fn released_after<R>(work: impl FnOnce() -> R) -> R {
    erased::once(work, run_with_own_resources)
}

fn run_with_own_resources(work: &mut dyn FnMut()) {
    // SAFETY: the new owner is a child of the current one. After an error, the abort releases it
    // with its parent, and restores the current owner and the flag.
    unsafe {
        let parent = pg_sys::CurrentResourceOwner;
        let owner = pg_sys::ResourceOwnerCreate(parent, c"code locks".as_ptr());
        pg_sys::CurrentResourceOwner = owner;
        // A write would need its locks until the transaction ends.
        let was_read_only = (&raw mut pg_sys::XactReadOnly).replace(true);
        work();
        pg_sys::XactReadOnly = was_read_only;
        pg_sys::CurrentResourceOwner = parent;
        for phase in [
            ResourceReleasePhase::RESOURCE_RELEASE_BEFORE_LOCKS,
            ResourceReleasePhase::RESOURCE_RELEASE_LOCKS,
            ResourceReleasePhase::RESOURCE_RELEASE_AFTER_LOCKS,
        ] {
            // As at an abort, because a commit would hand the locks to the parent.
            pg_sys::ResourceOwnerRelease(owner, phase, false, false);
        }
        pg_sys::ResourceOwnerDelete(owner);
    }
}
