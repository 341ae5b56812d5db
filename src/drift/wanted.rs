//! Which drifted columns queries have asked about. A refresh helps only with those.

use rustc_hash::FxHashSet;

use crate::cache::LoadedModel;
use crate::catalog::shared_file::Companion;
use crate::pg::local::backend_local;

backend_local! {
    /// The models' columns that this backend has reported, by when each model was trained.
    static REPORTED: FxHashSet<(i64, usize)>
}

const MAX_REMEMBERED: usize = 4096;

fn mark(loaded: &LoadedModel, column: usize) -> Option<Companion> {
    loaded.companion(&format!("wanted.{column}"))
}

pub fn note_wanted(loaded: &LoadedModel, column: usize) {
    let is_new = REPORTED.with_borrow_mut(|reported| {
        if reported.len() >= MAX_REMEMBERED {
            reported.clear();
        }
        reported.insert((loaded.record.trained_at, column))
    });
    if is_new && let Some(mark) = mark(loaded, column) {
        mark.write(&[]);
    }
}

pub fn is_wanted(loaded: &LoadedModel, column: usize) -> bool {
    mark(loaded, column).is_some_and(|mark| mark.read().is_some())
}
