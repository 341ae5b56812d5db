//! Which drifted columns queries have asked about. A refresh helps only with those.

use rustc_hash::FxHashSet;

use crate::cache::LoadedModel;
use crate::catalog::shared_file::WANTED_SUFFIX;
use crate::pg::local::backend_local;

backend_local! {
    /// The models' columns that this backend has reported, by when each model was trained.
    static REPORTED: FxHashSet<(i64, usize)>
}

const MAX_REMEMBERED: usize = 4096;

fn wanted_columns(loaded: &LoadedModel) -> Vec<usize> {
    let read = || serde_json::from_slice(&loaded.companion(WANTED_SUFFIX)?.read()?).ok();
    read().unwrap_or_default()
}

pub fn note_wanted(loaded: &LoadedModel, column: usize) {
    let is_new = REPORTED.with_borrow_mut(|reported| {
        if reported.len() >= MAX_REMEMBERED {
            reported.clear();
        }
        reported.insert((loaded.record.refreshed_at(), column))
    });
    if is_new && let Some(file) = loaded.companion(WANTED_SUFFIX) {
        let mut columns = wanted_columns(loaded);
        if !columns.contains(&column) {
            // If two backends do this at once, one column is lost, and the other brings the
            // refresh.
            columns.push(column);
            file.write(&serde_json::to_vec(&columns).expect("they are numbers"));
        }
    }
}

pub fn is_wanted(loaded: &LoadedModel, column: usize) -> bool {
    wanted_columns(loaded).contains(&column)
}
