//! Work that nobody has to ask for.

mod activity;
mod courtesy;
mod jobs;
mod new_models;
mod policy;
mod worker;

pub use worker::register;
