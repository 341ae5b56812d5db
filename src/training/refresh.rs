//! The paper's updates: new weights for a minor one, more training for a major one.

use super::train;
use crate::cache::{self, Stored};
use crate::catalog::{Catalog, Horizon, Record};
use crate::error::{self, INVALID_ARGUMENT, WRONG_STATE};
use crate::freshness::{self, Status};
use crate::pg::relation::{self, Kind, Lock, Relation};
use crate::pg::{security, spi, transaction};

/// With fewer rows unlearned, `auto` only rescales.
const MINOR_FRACTION: f64 = 0.01;
/// With more, the old decomposition is no head start.
const MAJOR_FRACTION: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Weights,
    Warm,
    Full,
    Auto,
}

impl Mode {
    pub fn parse(name: &str) -> Self {
        match name {
            "weights" => Self::Weights,
            "warm" => Self::Warm,
            "full" => Self::Full,
            "auto" => Self::Auto,
            _ => error::raise(
                INVALID_ARGUMENT,
                format!("unknown mode \"{name}\""),
                "Use 'weights', 'warm', 'full' or 'auto'.",
            ),
        }
    }

    /// The training that suits a model in this state.
    pub fn for_retraining(status: &Status) -> Self {
        if status.unlearned < MAJOR_FRACTION {
            Self::Warm
        } else {
            Self::Full
        }
    }

    fn choose(stored: &Stored) -> Self {
        let is_minor = |status: &Status| {
            let is_verified = !status.is_opaque && !stored.record.definition.is_restored();
            is_verified && !status.needs_training && status.unlearned < MINOR_FRACTION
        };
        match freshness::of_model(stored) {
            Some(status) if is_minor(&status) => Self::Weights,
            Some(status) => Self::for_retraining(&status),
            None => Self::Warm,
        }
    }
}

/// The relation's record, or the error that it has none.
pub fn required_record(relation: &Relation) -> Record {
    let record = Catalog::installed(Lock::Read).record(relation.oid());
    record.unwrap_or_else(|| error::has_no_model(relation))
}

pub fn refresh(relation: &Relation, mode: Mode, courtesy: &dyn Fn()) {
    let record = required_record(relation);
    let opened =
        (mode != Mode::Full).then(|| cache::model(&Catalog::installed(Lock::Read), relation.oid()));
    let stored = opened.flatten().and_then(Result::ok);
    let mode = match (mode, &stored) {
        (Mode::Auto, Some(stored)) => Mode::choose(stored),
        _ => mode,
    };
    match (mode, stored) {
        (Mode::Weights, Some(stored)) if !freshness::is_redefined(&stored, relation) => {
            rescale(relation, &stored)
        }
        (Mode::Weights, _) => error::raise(
            WRONG_STATE,
            format!("the model of \"{}\" cannot be rescaled", relation.name()),
            "It is invalid, or its view has changed. Use mode 'full'.",
        ),
        (_, stored) => {
            let mut arguments = record
                .definition
                .arguments
                .rename(|column| *record.columns.get(column)?);
            // A column may have become one that cannot be modelled.
            let can_be_modelled = |number| {
                let attribute = relation::Attribute::find(relation.oid(), number)?;
                crate::column::ColumnType::of(&attribute)
                    .ok()
                    .map(|_| number)
            };
            arguments = arguments.rename(can_be_modelled);
            train(
                relation,
                &arguments,
                stored.as_deref().filter(|_| mode == Mode::Warm),
                courtesy,
            );
        }
    }
}

/// Takes the present rows to be distributed as the trained ones were.
fn rescale(relation: &Relation, stored: &Stored) {
    super::check_trainable(relation);
    let mut record = stored.record.clone();
    transaction::with_snapshot(|snapshot| {
        let members = record.members.iter().zip(&mut record.definition.baselines);
        for (member, (&oid, baseline)) in members.enumerate() {
            let Some(table) = Relation::open(oid, Lock::Read) else {
                continue;
            };
            let (freshness, size) = (freshness::of_member(stored, member, &table), table.size());
            let rows = match table.kind() {
                Kind::Stored => freshness.rows,
                _ => security::as_owner(relation.owner(), || count_rows(&table)),
            };
            let drift = (rows - baseline.rows).abs() / rows.max(baseline.rows).max(1.0);
            baseline.absorbed = freshness.unlearned.max(baseline.absorbed + drift).min(1.0);
            (baseline.rows, baseline.pages, baseline.counted_rows) =
                (rows, size.pages, size.counted_rows);
        }
        record.definition.horizon = Horizon::Snapshot(snapshot);
    });
    record.definition.view_fingerprint = freshness::view_fingerprint(relation);
    Catalog::installed(Lock::Write).redefine(record);
}

fn count_rows(table: &Relation) -> f64 {
    let name = table.qualified_name();
    let count = spi::select(&format!("SELECT count(*) FROM ONLY {name}"));
    count[0][0].int().unwrap_or(0) as f64
}
