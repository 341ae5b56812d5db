//! A training's memory and threads.

use code_model::TrainError;

use super::progress::{Phase, Progress, Signals};
use crate::error::{self, CANCELLED, NO_RESOURCES, PAST_LIMIT};
use crate::pg::allocator::Reserve;
use crate::pg::interrupts;
use crate::settings;

/// The addresses that a thread takes for its stack and its arena of the heap.
const BYTES_PER_THREAD: usize = 72 << 20;
/// What a training needs to stop, whatever its cap.
const STOPPING_BYTES: usize = 4 << 20;
/// What a thread needs to start: its stack, and a little of the heap.
const STARTING_BYTES: usize = 4 << 20;

/// The memory that a training may use.
pub struct Memory {
    pub bytes: usize,
    _reserve: Reserve,
}

impl Memory {
    /// For work that starts no thread. `None` if the system would not grant it.
    pub fn for_one_thread(bytes: usize) -> Option<Self> {
        Reserve::new(bytes + STOPPING_BYTES).map(|_reserve| Self { bytes, _reserve })
    }

    /// `code.train_memory`, halved until the system would grant it.
    pub fn claim() -> Self {
        let claim = |bytes: usize| {
            let _reserve = Reserve::new(bytes + STOPPING_BYTES)?;
            // Twice, because a vector that grows takes more addresses than it fills.
            let addresses = 2 * bytes + settings::train_threads() * BYTES_PER_THREAD;
            Reserve::new(addresses).map(|_probe| Self { bytes, _reserve })
        };
        std::iter::successors(Some(settings::train_memory_bytes()), |bytes| {
            Some(bytes / 2)
        })
        .take_while(|&bytes| bytes >= settings::MIN_TRAIN_MEMORY)
        .find_map(claim)
        .unwrap_or_else(|| interrupts::out_of_memory())
    }
}

pub fn on_threads<R: Send>(
    threads: usize,
    progress: &Progress,
    job: impl FnOnce(&Signals) -> R + Send,
) -> R {
    // A thread that starts and finds no memory for its thread-locals ends the whole process.
    if Reserve::new((threads + 1) * STARTING_BYTES).is_none() {
        interrupts::out_of_memory();
    }
    let signals = Signals::default();
    let report = || match signals.blocks() {
        (_, 0) => progress.give_way(),
        (done, total) => progress.update(Phase::Fitting, done, total),
    };
    interrupts::on_threads(threads, &signals.stop, || job(&signals), report).unwrap_or_else(
        |cause| {
            let message = format!("could not start {threads} training threads: {cause}");
            error::raise(NO_RESOURCES, message, "Lower code.train_threads.")
        },
    )
}

pub fn or_raise<T>(result: Result<T, TrainError>) -> T {
    interrupts::check();
    result.unwrap_or_else(|cause| {
        let (code, hint) = match cause {
            TrainError::Cancelled => (CANCELLED, "The previous model, if any, is unchanged."),
            TrainError::TooSmall { .. } => (
                PAST_LIMIT,
                "Raise max_size, or model fewer columns or blocks. A model also takes at most a sixth of code.train_memory.",
            ),
            TrainError::Covering(_) => (PAST_LIMIT, "Raise block_size, lower cover, or merge columns."),
        };
        error::raise(code, cause.to_string(), hint)
    })
}
