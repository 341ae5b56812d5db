//! `code_compare`: a query's plan and work with the models and without.

use std::time::{Duration, Instant};

use code_verdict::{PerSide, Side};

use super::draws::{Draw, Drawer};
use super::input;
use crate::error::{self, PAST_LIMIT};
use crate::pg::execution::{Aside, Manner, Measured, Rerun};
use crate::pg::interrupts;
use crate::pg::statement::Command;
use crate::pg::subtransaction::Failure;
use crate::pg::value::{Value, rounded, row};

const MAX_QUERIES: usize = 10_000;
/// A quicker query runs twice, so that neither plan is timed on a cache that the other warmed.
const REPEATED_BELOW_MS: f64 = 1000.0;
/// Among a query's draws, one that the models make so many times worse is shown before any gain.
const SERIOUS_LOSS: f64 = 3.0;

struct Query<'a> {
    text: &'a str,
    timeout: Option<Duration>,
}

/// A query with one set of values.
struct Comparison {
    draw: Draw,
    plans: Option<Plans>,
    /// A run that has timed out counts what it had used.
    runs: Option<PerSide<Measured>>,
    note: Option<String>,
}

struct Plans {
    differ: bool,
    texts: PerSide<String>,
    locks_rows: bool,
    lasting_call: Option<String>,
}

/// From least to most.
#[derive(PartialEq, PartialOrd)]
enum Interest {
    Failed,
    SamePlan,
    Differs { factor: f64 },
    SeriousLoss { factor: f64 },
}

/// A query that fails gets a note, and the others go on.
pub fn compare(queries: &[&str], run: bool, timeout: Option<Duration>) -> Vec<Vec<Value>> {
    if queries.len() > MAX_QUERIES {
        error::raise(
            PAST_LIMIT,
            format!("cannot compare {} queries", queries.len()),
            format!("Give at most {MAX_QUERIES}."),
        );
    }
    let mut drawer = Drawer::default();
    let row = |&text| {
        interrupts::check();
        Query { text, timeout }.row(&mut drawer, run)
    };
    queries.iter().map(row).collect()
}

impl Query<'_> {
    fn row(&self, drawer: &mut Drawer, run: bool) -> Vec<Value> {
        let parsed = self.aside(|_| {
            let statement = input::parse_statement(self.text);
            (statement.command(), drawer.all(&statement))
        });
        let (command, draws) = match parsed {
            Ok(parsed) => parsed,
            Err(failure) => return self.row_of(None, Some(failure.to_string()), None),
        };
        let mut all = Vec::from_iter(draws.into_iter().map(|draw| self.planned(draw)));
        if run {
            all.iter_mut().for_each(|each| self.run_both(each, command));
        }
        let summary = (all[0].draw.is_drawn())
            .then(|| Vec::from_iter(all.iter().map(Comparison::summary)).join("\n"));
        let shown = all.iter().reduce(|best, next| {
            if next.interest() > best.interest() {
                next
            } else {
                best
            }
        });
        self.row_of(shown, shown.and_then(|shown| shown.note.clone()), summary)
    }

    fn row_of(
        &self,
        shown: Option<&Comparison>,
        note: Option<String>,
        draws: Option<String>,
    ) -> Vec<Value> {
        let plans = shown.and_then(|shown| shown.plans.as_ref());
        let plan = |side: Side| plans.map(|plans| plans.texts[side].as_str());
        let run = |side: Side| Some(shown?.runs?[side]);
        let ms = |side| run(side).map(|measured| rounded(measured.run.ms, 1e3));
        let buffers = |side| run(side).map(|measured| measured.buffers);
        let work = |side| run(side).map(|measured| measured.run.work as i64);
        let values = shown.map(|shown| shown.draw.values.clone());
        row![
            self.text,
            plans.map(|plans| plans.differ),
            plan(Side::Postgres),
            plan(Side::Code),
            ms(Side::Postgres),
            ms(Side::Code),
            buffers(Side::Postgres),
            buffers(Side::Code),
            note,
            work(Side::Postgres),
            work(Side::Code),
            values.filter(|values| !values.is_empty()),
            draws,
        ]
    }

    fn aside<R>(&self, work: impl FnOnce(&Aside) -> R) -> Result<R, Failure> {
        Aside::run(Manner::Asked, |aside| {
            self.timeout.inspect(|&time| aside.allow(time));
            work(aside)
        })
    }

    /// It is parsed anew, since the locks went with the last aside.
    fn with_values<R>(
        &self,
        draw: &Draw,
        work: impl FnOnce(&Aside, Rerun) -> R,
    ) -> Result<R, Failure> {
        self.aside(|aside| {
            let statement = input::parse_statement(self.text);
            work(
                aside,
                input::rewrite(&statement, self.text, &draw.values).rerun(),
            )
        })
    }

    fn planned(&self, draw: Draw) -> Comparison {
        let plans = self.with_values(&draw, |aside, query| {
            let plans = PerSide::from_fn(|side| query.plan(aside, side));
            Plans {
                differ: !plans.code.planned().is_like(plans.postgres.planned()),
                texts: PerSide::from_fn(|side| plans[side].explain()),
                locks_rows: plans.code.planned().locks_rows(),
                lasting_call: query.lasting_call(),
            }
        });
        Comparison {
            draw,
            note: plans.as_ref().err().map(Failure::to_string),
            plans: plans.ok(),
            runs: None,
        }
    }

    fn run_both(&self, comparison: &mut Comparison, command: Command) {
        let Some(plans) = &comparison.plans else {
            return;
        };
        if command != Command::Select || plans.locks_rows {
            comparison.note = Some("it is not run, because it writes or locks rows".to_owned());
            return;
        }
        if let Some(function) = &plans.lasting_call {
            comparison.note = Some(format!("it is not run, because it calls {function}"));
            return;
        }
        for _ in 0..2 {
            let (mut runs, mut timed_out) = (PerSide::<Measured>::default(), Vec::new());
            for side in [Side::Postgres, Side::Code] {
                match self.measure(&comparison.draw, side, &mut runs[side]) {
                    Ok(()) => {}
                    Err(Failure::OutOfTime) => timed_out.push(side),
                    Err(failure) => {
                        (comparison.runs, comparison.note) = (None, Some(failure.to_string()));
                        return;
                    }
                }
            }
            comparison.runs = Some(runs);
            comparison.note = match timed_out[..] {
                [] => None,
                [Side::Postgres] => Some("PostgreSQL's plan reached the timeout".to_owned()),
                [Side::Code] => Some("the models' plan reached the timeout".to_owned()),
                _ => Some("both plans reached the timeout".to_owned()),
            };
            if !timed_out.is_empty()
                || runs.code.run.ms.max(runs.postgres.run.ms) >= REPEATED_BELOW_MS
            {
                return;
            }
        }
    }

    fn measure(&self, draw: &Draw, side: Side, measured: &mut Measured) -> Result<(), Failure> {
        let mut planning = Duration::ZERO;
        let result = self.with_values(draw, |aside, query| {
            let began_at = Instant::now();
            let plan = query.plan(aside, side);
            planning = began_at.elapsed();
            plan.run(measured);
        });
        measured.run.ms += 1e3 * planning.as_secs_f64();
        result
    }
}

impl Comparison {
    /// The draw with the most of this is the one that is shown.
    fn interest(&self) -> Interest {
        let Some(plans) = &self.plans else {
            return Interest::Failed;
        };
        if !plans.differ {
            return Interest::SamePlan;
        }
        let Some(runs) = self.runs else {
            return Interest::Differs { factor: 0.0 };
        };
        let loss = runs.code.run.times(runs.postgres.run);
        if loss > SERIOUS_LOSS {
            Interest::SeriousLoss { factor: loss }
        } else {
            let factor = loss.max(1.0 / loss);
            Interest::Differs { factor }
        }
    }

    fn summary(&self) -> String {
        let mut findings = Vec::from_iter(self.plans.as_ref().map(|plans| {
            let finding = if plans.differ {
                "the plans differ"
            } else {
                "the same plan"
            };
            finding.to_owned()
        }));
        findings.extend(self.runs.map(|runs| {
            let (postgres, code) = (runs.postgres.run.work, runs.code.run.work);
            format!("work {postgres:.0} without the models, {code:.0} with them")
        }));
        findings.extend(self.note.clone());
        format!("{}: {}", self.draw, findings.join("; "))
    }
}
