mod mixed;
mod schedule;
mod steady;
mod support;
