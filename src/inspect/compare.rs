//! `code_compare`: a query's plan and work with the models and without.

use std::ffi::CStr;

use super::input;
use crate::error;
use crate::error::PAST_LIMIT;
use crate::pg::memory::Scratch;
use crate::pg::query::Command;
use crate::pg::subtransaction::Failure;
use crate::pg::value::{Value, rounded, row};
use crate::pg::{interrupts, session, spi, subtransaction};

const MAX_QUERIES: usize = 10_000;
/// A quicker query runs twice, so that neither plan is timed on a cache that the other warmed.
const REPEATED_BELOW_MS: f64 = 1000.0;
const MODES: [&CStr; 2] = [c"off", c"on"];

#[derive(Default, Clone, Copy)]
struct Work {
    milliseconds: f64,
    buffers: i64,
}

/// Unable to write, and with the models on or off.
fn explain(query: &str, options: &str, mode: &CStr) -> Result<String, Failure> {
    let explain = || spi::execute(&format!("EXPLAIN ({options}) {query}"));
    let lines =
        subtransaction::rehearse(|| session::with_settings(&[(c"code.enable", mode)], explain))?;
    Ok(Vec::from_iter(lines.iter().filter_map(|line| line[0].text())).join("\n"))
}

fn measure(query: &str, mode: &CStr) -> Result<Work, Failure> {
    let json = explain(query, "ANALYZE, BUFFERS, TIMING off, FORMAT JSON", mode)?;
    let result: serde_json::Value =
        serde_json::from_str(&json).map_err(|error| Failure::Error(error.to_string()))?;
    let blocks = |name: &str| {
        result[0]["Plan"][format!("{name} Blocks")]
            .as_i64()
            .unwrap_or(0)
    };
    Ok(Work {
        milliseconds: ["Planning Time", "Execution Time"]
            .iter()
            .filter_map(|time| result[0][time].as_f64())
            .sum(),
        buffers: ["Shared Hit", "Shared Read", "Local Hit", "Local Read"]
            .into_iter()
            .map(blocks)
            .sum(),
    })
}

fn both<T>(mut with: impl FnMut(&CStr) -> Result<T, Failure>) -> Result<[T; 2], Failure> {
    Ok([with(MODES[0])?, with(MODES[1])?])
}

fn run_both(query: &str, command: Command) -> Result<[Work; 2], Failure> {
    if command != Command::Select {
        return Err(Failure::Error(
            "it is not run, because it writes or locks rows".to_owned(),
        ));
    }
    let first = both(|mode| measure(query, mode))?;
    if first
        .iter()
        .any(|work| work.milliseconds >= REPEATED_BELOW_MS)
    {
        Ok(first)
    } else {
        both(|mode| measure(query, mode))
    }
}

/// Every query is checked before any is run. One that then fails gets a note.
pub fn compare(queries: &[&str], run: bool) -> Vec<Vec<Value>> {
    if queries.len() > MAX_QUERIES {
        error::raise(
            PAST_LIMIT,
            format!("cannot compare {} queries", queries.len()),
            format!("Give at most {MAX_QUERIES}."),
        );
    }
    let scratch = Scratch::new();
    let commands: Vec<Command> = queries
        .iter()
        .map(|query| scratch.run(|| input::parse_statement(query).command()))
        .collect();
    let row = |(&query, command): (&&str, Command)| {
        interrupts::check();
        let planned = both(|mode| explain(query, "COSTS off", mode)).and_then(|shapes| {
            Ok((
                shapes[0] != shapes[1],
                both(|mode| explain(query, "COSTS", mode))?,
            ))
        });
        let measured = (run && planned.is_ok()).then(|| run_both(query, command));
        let note = planned
            .as_ref()
            .err()
            .or(measured
                .as_ref()
                .and_then(|measured| measured.as_ref().err()))
            .map(Failure::to_string);
        let (planned, works) = (planned.ok(), measured.and_then(Result::ok));
        let plan = |mode: usize| planned.as_ref().map(|(_, plans)| plans[mode].clone());
        let milliseconds = |mode: usize| works.map(|works| rounded(works[mode].milliseconds, 1e3));
        let buffers = |mode: usize| works.map(|works| works[mode].buffers);
        row![
            query,
            planned.as_ref().map(|(differs, _)| *differs),
            plan(0),
            plan(1),
            milliseconds(0),
            milliseconds(1),
            buffers(0),
            buffers(1),
            note
        ]
    };
    queries
        .iter()
        .zip(commands)
        .map(|query| scratch.run(|| row(query)))
        .collect()
}
