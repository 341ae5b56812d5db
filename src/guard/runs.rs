//! Counts a statement's run, and has the other plan looked at if that is due.

use code_verdict::{Look, Mode, Side};

use super::entry::{Conditions, Entry, Key, Text};
use super::table::{self, Place};
use super::{choices, look, planning};
use crate::pg::execution::{self, Finished, Obstacle};
use crate::pg::{session, text};
use crate::settings;

pub fn counts_work(query_id: i64) -> bool {
    settings::guard() != Mode::Off
        && table::find(Key::here(query_id)).and_then(Place::next_look) == Some(Look::Try)
}

fn is_costly(run: &Finished) -> bool {
    run.ms >= settings::COSTLY_MS.get()
}

/// A plan may have been cached before `code.enable` was turned off for one transaction.
fn is_on() -> bool {
    table::exists() && settings::ENABLE.get()
}

pub fn ran(run: &Finished) {
    if !is_on() {
        return;
    }
    let place = table::find(Key::of(run));
    if is_costly(run) || place.is_some_and(|place| place.add_cheap_run(run.side(), run.ms)) {
        consider(run, place);
    }
}

/// The run was costly, or was prepared for a look.
#[cold]
fn consider(run: &Finished, place: Option<Place>) {
    let Some(trained_at) = planning::newest_model(run.planned()) else {
        return;
    };
    let Some(place) = place.or_else(|| admit(run)) else {
        return;
    };
    // The plan may have been cached for another role, or just before the verdict came.
    if planning::side_of(run.query_id(), Some(place)) != run.side() {
        execution::replan_here(run.query_id());
    }
    let conditions = conditions_of(run);
    let due = place.update(|entry| {
        planning::note_training(entry, trained_at);
        note_call(entry, run, conditions);
        let rules = entry.conditions.rules(run.side());
        if is_costly(run) {
            entry.case.add_costly_run(run.ms, rules);
        }
        let look = entry.case.look_after(run.ms, is_costly(run), rules);
        let due = look.and_then(|look| look::claim(entry, run, look));
        if due.is_none() && run.is_counted() && is_costly(run) {
            entry.case.pay_for_counting(run.ms, rules);
        }
        due
    });
    if let Some(claim) = due.flatten() {
        look::take(place, run, claim);
    }
    // A cached plan gets its query only by being made again.
    if run.rerun().is_none() && place.next_look().is_some() {
        execution::replan_here(run.query_id());
    }
}

pub fn cancelled(run: &Finished) {
    if !is_on() || !is_costly(run) {
        return;
    }
    // Of PostgreSQL's plan it is not known whether a model would have served it.
    let mut place = table::find(Key::of(run));
    if place.is_none() && run.side() == Side::Code {
        place = admit(run);
    }
    let Some(place) = place else {
        return;
    };
    let conditions = conditions_of(run);
    place.update(|entry| {
        note_call(entry, run, conditions);
        let can_be_tried = entry.conditions.why_no_trial().is_none();
        if conditions.mode == Mode::Off || conditions.choice.is_some() {
            entry.case.score.calls += 1;
        } else {
            (entry.case).add_cancellation(run.side(), run.ms, can_be_tried);
        }
    });
}

fn conditions_of(run: &Finished) -> Conditions {
    Conditions {
        mode: settings::guard(),
        share: settings::TRIAL_SHARE.get(),
        choice: choices::last_known(run.query_id()),
        obstacle: run.obstacle(),
    }
}

fn note_call(entry: &mut Entry, run: &Finished, conditions: Conditions) {
    let volatile = (entry.calls_volatile_function).then_some(Obstacle::CallsVolatileFunction);
    entry.conditions = Conditions {
        obstacle: conditions.obstacle.or(volatile),
        ..conditions
    };
    entry.called_at = session::statement_start();
    entry.is_unserved &= run.side() == Side::Postgres;
    if is_costly(run) {
        entry.total_ms += run.ms;
    }
}

fn admit(run: &Finished) -> Option<Place> {
    table::admit(Entry {
        key: Key::of(run),
        called_at: session::statement_start(),
        encoding: text::encoding(),
        query: Text::new(run.text()),
        ..Entry::default()
    })
}
