//! A training's memory and threads.

use super::progress::{Phase, Progress, Signals};
use crate::error::{self, NO_MEMORY, NO_RESOURCES};
use crate::pg::interrupts;
use crate::settings;

const THREAD_RESERVE: usize = 72 << 20;

/// `code.train_memory`, or less if the system would refuse that much. A failed allocation in Rust
/// ends the process, and with it the server's other connections.
pub fn granted_memory() -> usize {
    // Growing a vector, and each thread's arena, reserve more than they use.
    let reserve = settings::train_threads() * THREAD_RESERVE;
    let is_granted = |bytes: usize| {
        let mut probe = Vec::<u8>::new();
        std::hint::black_box(&mut probe)
            .try_reserve_exact(2 * bytes + reserve)
            .is_ok()
    };
    let halves = std::iter::successors(Some(settings::train_memory_bytes()), |bytes| {
        Some(bytes / 2)
    });
    let mut candidates = halves.take_while(|&bytes| bytes >= settings::MIN_TRAIN_MEMORY);
    candidates
        .find(|&bytes| is_granted(bytes))
        .unwrap_or_else(|| {
            error::raise(
                NO_MEMORY,
                "out of memory for training",
                "Lower code.train_threads, or free some memory.",
            )
        })
}

pub fn on_threads<R: Send>(progress: &Progress, job: impl FnOnce(&Signals) -> R + Send) -> R {
    let signals = Signals::default();
    let report = || match signals.blocks() {
        (_, 0) => progress.give_way(),
        (done, total) => progress.update(Phase::Fitting, done, total),
    };
    let threads = settings::train_threads();
    interrupts::on_threads(threads, &signals.stop, || job(&signals), report).unwrap_or_else(
        |cause| {
            let message = format!("could not start {threads} training threads: {cause}");
            error::raise(NO_RESOURCES, message, "Lower code.train_threads.")
        },
    )
}
