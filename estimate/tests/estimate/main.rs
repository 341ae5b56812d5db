//! Relations over small models of generated tables, against the true counts.

mod choices;
mod filters;
mod groups;
mod joins;
mod races;
mod segments;
mod support;
mod walks;
