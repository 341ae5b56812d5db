//! Keeps the threads' working memory within one budget, however many threads there are.

use crate::options::Options;

/// The working memory of all threads together.
fn budget(options: &Options) -> usize {
    options.memory_bytes / 16
}

/// The working memory of one thread, if all of them work.
pub(super) fn bytes_each(options: &Options) -> usize {
    budget(options) / rayon::current_num_threads()
}

/// The fewest of `items` that rayon may give to one job, if a job holds `job_bytes`. Longer jobs
/// are fewer, so fewer run at once.
pub(super) fn min_job_len(options: &Options, items: usize, job_bytes: usize) -> usize {
    match job_bytes <= bytes_each(options) {
        true => 1,
        false => items.div_ceil((budget(options) / job_bytes).max(1)).max(1),
    }
}
