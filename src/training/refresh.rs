//! The kinds of refresh. Beside an append, they are the paper's updates: new weights for a minor one,
//! more training for a major one.

use super::append::{self, NeedsTraining};
use super::reader::count_rows;
use super::target::check_trainable;
use super::train::{Request, Trainer, train};
use crate::cache::{self, LoadedModel};
use crate::catalog::{Arguments, Catalog, Record};
use crate::columns::ColumnType;
use crate::drift::{self, Drift, Status};
use crate::error::{self, INVALID_ARGUMENT, WRONG_STATE};
use crate::links;
use crate::links::Links;
use crate::pg::attribute::Attribute;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{Oid, snapshot};

/// With fewer rows unlearned, `auto` only rescales.
const MINOR_FRACTION: f64 = 0.01;
/// With more, the old decomposition is no head start.
const MAJOR_FRACTION: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Weights,
    Append,
    Warm,
    Full,
    Auto,
}

impl Mode {
    pub fn parse(name: &str) -> Self {
        match name {
            "weights" => Self::Weights,
            "append" => Self::Append,
            "warm" => Self::Warm,
            "full" => Self::Full,
            "auto" => Self::Auto,
            _ => error::raise(
                INVALID_ARGUMENT,
                format!("unknown mode \"{name}\""),
                "Use 'weights', 'append', 'warm', 'full' or 'auto'.",
            ),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Weights => "weights",
            Self::Append => "append",
            Self::Warm => "warm",
            Self::Full => "full",
            Self::Auto => "auto",
        }
    }

    /// The training that suits a model in this state.
    pub fn for_retraining(status: &Status) -> Self {
        let Drift {
            unlearned,
            changed,
            grown,
            joint,
            ..
        } = status.drift;
        if (unlearned - changed) + grown.max(joint) < MAJOR_FRACTION {
            Self::Warm
        } else {
            Self::Full
        }
    }

    /// Whether an append can take in what is new, and reads far less than a training would.
    pub fn suits_append(relation: &Relation, loaded: &LoadedModel, status: &Status) -> bool {
        let prospect = &status.append;
        (prospect.rows > 0.0 || prospect.changes_members)
            && prospect.rows < MAJOR_FRACTION * prospect.remaining.rows
            && !prospect.leaves_stale
            && !status.is_opaque
            && !status.gaps.iter().any(|gap| gap.cause.outlasts_training())
            && !loaded.record.definition.is_restored()
            && append::obstacle(relation, loaded).is_none()
    }

    fn choose(relation: &Relation, loaded: &LoadedModel, user: Oid) -> Self {
        let lacks_link = || {
            links::is_unlearned(
                &Catalog::installed(Lock::Read),
                &Links::of(loaded.record.relation),
                &loaded.record,
                user,
            )
        };
        let is_minor = |status: &Status| {
            let is_verified = !status.is_opaque && !loaded.record.definition.is_restored();
            is_verified
                && !status.needs_training
                && status.drift.unlearned < MINOR_FRACTION
                && !lacks_link()
        };
        let has_only_grown = |status: &Status| {
            Self::suits_append(relation, loaded, status)
                && status.append.remaining.unlearned < MINOR_FRACTION
                && !lacks_link()
        };
        match drift::of_model(loaded) {
            Some(status) if has_only_grown(&status) => Self::Append,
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

/// Returns the mode that it has used, which is never [`Mode::Auto`].
pub fn refresh(relation: &Relation, mode: Mode, trainer: Trainer) -> Mode {
    let record = required_record(relation);
    let opened =
        (mode != Mode::Full).then(|| cache::model(&Catalog::installed(Lock::Read), relation.oid()));
    let loaded = opened.flatten().and_then(Result::ok);
    let mut mode = match (mode, &loaded) {
        (Mode::Auto, Some(loaded)) => Mode::choose(relation, loaded, trainer.user(relation)),
        _ => mode,
    };
    if mode == Mode::Append {
        let Err(NeedsTraining(reason)) = try_to_append(relation, loaded.as_deref(), trainer) else {
            return Mode::Append;
        };
        if trainer.courtesy.is_none() {
            error::notice(
                format!(
                    "the model of \"{}\" is trained again, because {reason}",
                    relation.name()
                ),
                "Later appends read only new rows again.",
            );
        }
        let status = loaded.as_deref().and_then(drift::of_model);
        mode = status.map_or(Mode::Warm, |status| Mode::for_retraining(&status));
    }
    match (mode, loaded) {
        (Mode::Weights, Some(loaded)) if !drift::is_redefined(&loaded, relation) => {
            rescale(relation, &loaded);
            Mode::Weights
        }
        (Mode::Weights, _) => error::raise(
            WRONG_STATE,
            format!("the model of \"{}\" cannot be rescaled", relation.name()),
            "It is invalid, or its view has changed. Use mode 'full'.",
        ),
        (_, loaded) => {
            // A column may have become one that cannot be modelled.
            let can_be_modelled = |column| {
                let attribute = Attribute::find(relation.oid(), record.attribute_number(column)?)?;
                ColumnType::of(&attribute).ok().map(|_| attribute.number)
            };
            let arguments = Arguments {
                columns: record.chosen_columns(),
                ..record.definition.arguments.rename(can_be_modelled)
            };
            let earlier = loaded.as_deref().filter(|_| mode == Mode::Warm);
            train(
                relation,
                Request {
                    arguments,
                    expressions: None,
                },
                earlier,
                trainer,
            );
            if earlier.is_some() {
                Mode::Warm
            } else {
                Mode::Full
            }
        }
    }
}

fn try_to_append(
    relation: &Relation,
    loaded: Option<&LoadedModel>,
    trainer: Trainer,
) -> Result<(), NeedsTraining> {
    let refuse = |cause: &str| -> ! {
        let message = format!("the model of \"{}\" cannot be appended to", relation.name());
        error::raise(WRONG_STATE, message, format!("{cause}. Use mode 'full'."))
    };
    let loaded = loaded.unwrap_or_else(|| refuse("It is invalid"));
    append::obstacle(relation, loaded).inspect(|cause| refuse(cause));
    append::append(relation, loaded, trainer)
}

/// Takes the present rows to be distributed as the trained ones were.
fn rescale(relation: &Relation, loaded: &LoadedModel) {
    check_trainable(relation);
    let mut record = loaded.record.clone();
    snapshot::with_fresh(|snapshot| {
        let members = record.members.iter().zip(&mut record.definition.baselines);
        for (member, (&oid, baseline)) in members.enumerate() {
            let Some(table) = Relation::open(oid, Lock::Read) else {
                continue;
            };
            let (drift, size) = (drift::of_member(loaded, member, &table), table.size());
            let rows = match table.kind() {
                Kind::Stored => drift.rows,
                _ => count_rows(&table),
            };
            let growth = (rows - baseline.rows).abs() / rows.max(baseline.rows).max(1.0);
            baseline.absorbed = drift.unlearned.max(baseline.absorbed + growth).min(1.0);
            (baseline.rows, baseline.pages, baseline.counted_rows) =
                (rows, size.pages, size.counted_rows);
            (baseline.counted_pages, baseline.has_lost_rows) = (None, false);
        }
        let snapshot = drift::training_snapshot(snapshot, &record);
        record.definition.set_snapshot(snapshot);
    });
    record.definition.view_fingerprint = drift::view_fingerprint(relation);
    Catalog::installed(Lock::Write).redefine(record);
}
