//! A run of the planner that only asks what a prepared statement's plan would be.

use std::cell::Cell;
use std::rc::Rc;

use crate::estimate::Scenario;
use crate::pg::Oid;

#[derive(Clone)]
pub struct Rehearsal {
    pub scenario: Scenario,
    /// If set, no other index is used.
    pub indexes: Option<Rc<[Oid]>>,
}

thread_local! {
    /// A model has estimated a clause since this was last taken.
    static HAS_USED_MODEL: Cell<bool> = const { Cell::new(false) };
}

pub fn note_model_used() {
    HAS_USED_MODEL.set(true);
}

pub fn take_model_used() -> bool {
    HAS_USED_MODEL.take()
}
