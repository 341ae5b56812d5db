//! Chooses whose plan a statement gets.

use std::cell::Cell;

use code_verdict::{Chooser, Mode, Side};

use super::choices;
use super::entry::{Entry, Key, Text};
use super::table::{self, Place};
use crate::pg::execution::{Instructions, Submitted};
use crate::pg::planner::Planned;
use crate::{cache, settings};

const REMEMBERED_IDS: usize = 1024;

thread_local! {
    /// Parts of the query ids that this connection has planned lately.
    static SEEN: [Cell<u32>; REMEMBERED_IDS] = const { [const { Cell::new(0) }; REMEMBERED_IDS] };
}

/// Copying every query would slow the short ones. Copying only at first sight still lets a costly
/// statement's plans be compared after its first run.
fn is_first_sight(query_id: i64) -> bool {
    let (place, tag) = (query_id as usize % REMEMBERED_IDS, (query_id >> 32) as u32);
    SEEN.with(|seen| seen[place].replace(tag)) != tag
}

/// The side that is due, given the statement's place in the table.
pub fn side_of(query_id: i64, place: Option<Place>) -> Side {
    let verdict = place.and_then(Place::verdict);
    settings::guard().plan(choices::of(query_id), verdict).0
}

/// Why the current user would get PostgreSQL's plan for a statement, or for 0 for any.
pub fn why_not_used(query_id: i64) -> Option<&'static str> {
    if !settings::ENABLE.get() {
        return Some("code.enable is off");
    }
    let (mode, verdict) = (
        settings::guard(),
        table::find(Key::here(query_id)).and_then(Place::verdict),
    );
    match mode.plan(choices::of(query_id), verdict) {
        (Side::Code, _) => None,
        (_, Chooser::User) => Some("code_choose has fixed PostgreSQL's plan"),
        (_, Chooser::Trial) => Some("the models' plan has lost its trials"),
        _ if mode == Mode::Observe => Some("code.guard is observe"),
        _ => Some("code.guard is prove, and the models' plan has not won yet"),
    }
}

pub fn instructions(query: Submitted) -> Instructions {
    let query_id = query.query_id();
    if !settings::ENABLE.get() || query_id == 0 || !query.may_scan(cache::may_have_model) {
        return Instructions::unwatched(settings::default_side());
    }
    let place = table::find(Key::here(query_id));
    let side = side_of(query_id, place);
    Instructions {
        side,
        is_watched: place.is_some() || (side == Side::Postgres && table::exists()),
        keeps_query: match place {
            Some(place) => place.next_look().is_some(),
            None => table::exists() && is_first_sight(query_id),
        },
    }
}

pub fn planned(plan: Planned, instructions: Instructions) -> bool {
    // A retraining has every plan on the table made again, so this is the first to hear of it. A
    // statement with a verdict may never be costly again.
    if let Some(place) = table::find(Key::here(plan.query_id()))
        && place.verdict().is_some()
        && let Some(trained_at) = newest_model(plan).filter(|&time| time > place.trained_at())
    {
        place.update(|entry| note_training(entry, trained_at));
    }
    // Whether a model would have served it is found out only if it is costly.
    instructions.side == Side::Postgres && plan.tables().any(cache::may_have_model)
}

/// When it was trained. `None` if none of the plan's tables has a model.
pub fn newest_model(plan: Planned) -> Option<i64> {
    let bindings = plan.tables().filter_map(cache::binding);
    bindings
        .map(|binding| binding.loaded.record.trained_at)
        .max()
}

pub fn note_training(entry: &mut Entry, trained_at: i64) {
    let can_be_tried = entry.conditions.obstacle.is_none();
    let is_first = entry.trained_at == 0;
    if trained_at > entry.trained_at && (is_first || entry.case.reopen(can_be_tried)) {
        entry.trained_at = trained_at;
        entry.error = Text::default();
    }
}
