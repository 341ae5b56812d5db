//! From a relation to its stored model.

use code_model::{Options, TrainError, WarmStart};

use super::arguments;
use super::progress::{PendingInterrupts, Phase, Progress};
use super::resources::{Memory, on_threads};
use super::source::{self, Source};
use super::target::check_trainable;
use crate::cache::LoadedModel;
use crate::catalog::{Arguments, Catalog, Definition, Record};
use crate::columns::{ModelColumn, ModelledAttribute};
use crate::drift;
use crate::error::{self, CANCELLED, INVALID_ARGUMENT, PAST_LIMIT};
use crate::pg::attribute::Attribute;
use crate::pg::relation::{Lock, Relation};
use crate::pg::{Attno, interrupts, memory, security, snapshot, transaction};

/// Trains and stores a model. `earlier` is continued from if it has the same columns.
pub fn train(
    relation: &Relation,
    arguments: &Arguments<Attno>,
    earlier: Option<&LoadedModel>,
    courtesy: &dyn Fn(),
) {
    check_trainable(relation);
    let granted = Memory::claim();
    let progress = Progress::start(relation.oid(), courtesy);
    let (mut record, model) = security::as_owner(relation.owner(), || {
        snapshot::with_fresh(|snapshot| {
            let attributes = modelled_attributes(relation, arguments);
            let (mut record, model) = fit(
                relation, arguments, attributes, earlier, &granted, &progress,
            );
            record.definition.snapshot = drift::training_snapshot(snapshot, &record);
            (record, model)
        })
    });
    progress.update(Phase::Storing, 0, 1);
    let catalog = Catalog::installed(Lock::Write);
    let replaced = catalog.record(relation.oid());
    record.definition.under_row_security =
        replaced.is_some_and(|old| old.definition.under_row_security);
    record.definition.train_seconds = progress.seconds();
    catalog.remove_orphans();
    catalog.store(relation, record, model);
    memory::release_heap();
}

fn modelled_attributes(
    relation: &Relation,
    arguments: &Arguments<Attno>,
) -> Vec<ModelledAttribute> {
    let mut attributes = relation.attributes();
    attributes.retain(|a| {
        arguments
            .columns
            .as_ref()
            .is_none_or(|wanted| wanted.contains(&a.number))
    });
    let column = |attribute: Attribute| {
        let left_out = |reason: &String| {
            let message = format!("column \"{}\" is left out: {reason}", attribute.name());
            error::notice(message, "PostgreSQL estimates its clauses as before.");
        };
        ModelledAttribute::new(attribute.clone())
            .inspect_err(left_out)
            .ok()
    };
    let columns: Vec<_> = attributes.into_iter().filter_map(column).collect();
    if columns.is_empty() {
        let name = relation.name();
        let message = format!("\"{name}\" has no column to model");
        error::raise(
            INVALID_ARGUMENT,
            message,
            "A column's type needs a default btree operator class.",
        );
    }
    columns
}

fn fit(
    relation: &Relation,
    arguments: &Arguments<Attno>,
    attributes: Vec<ModelledAttribute>,
    earlier: Option<&LoadedModel>,
    granted: &Memory,
    progress: &Progress,
) -> (Record, Vec<u8>) {
    let numbers: Vec<Attno> = attributes
        .iter()
        .map(|column| column.attribute.number)
        .collect();
    arguments::check_modelled(relation, arguments, &numbers);
    let arguments = arguments.rename(|number| numbers.iter().position(|&n| n == number));
    let members = source::members(relation);
    let mut columns: Vec<_> = attributes.into_iter().map(ModelColumn::Attribute).collect();
    columns.extend((members.len() > 1).then_some(ModelColumn::Partition));
    let source = Source::new(members, &columns, progress);
    let options = options(
        &arguments,
        granted,
        columns.iter().position(ModelColumn::is_partition),
    );
    let width = columns.len();
    or_raise(on_threads(progress, |signals| {
        options.check_design(width, signals)
    }));

    let table = or_raise(code_model::encode(&source, &options, &PendingInterrupts));
    let stored: Vec<_> = columns.iter().map(ModelColumn::to_stored).collect();
    let has_same_columns = |earlier: &&LoadedModel| {
        earlier
            .columns
            .iter()
            .map(ModelColumn::to_stored)
            .eq(stored.iter().copied())
    };
    let warm = (earlier.filter(has_same_columns))
        .and_then(|earlier| WarmStart::new(earlier.model(), &table, &source));
    progress.update(Phase::Fitting, 0, 1);
    let model = or_raise(on_threads(progress, |signals| {
        code_model::train(table, &options, warm.as_ref(), signals).map(code_model::Model::to_bytes)
    }));

    let record = Record {
        relation: relation.oid(),
        columns: stored,
        members: source.members(),
        trained_at: transaction::now(),
        definition: Definition {
            arguments,

            view_fingerprint: drift::view_fingerprint(relation),
            baselines: source.baselines(),
            ..Definition::default()
        },
    };
    (record, model)
}

/// Every block holds the partition column, so that it can answer for each member.
fn options(
    arguments: &Arguments<usize>,
    granted: &Memory,
    partition_column: Option<usize>,
) -> Options {
    Options {
        max_bytes: arguments.max_bytes,
        memory_bytes: granted.bytes,
        block_size: arguments.block_size,
        cover: arguments.cover,
        merged: arguments.merged.clone(),
        pinned: arguments
            .pinned
            .iter()
            .copied()
            .chain(partition_column)
            .collect(),
        blocks: arguments.blocks.clone(),
        rank: arguments.rank,
        bins: arguments.bins,
        method: arguments.method,
        sample_rows: arguments.sample_rows,
    }
}

fn or_raise<T>(result: Result<T, TrainError>) -> T {
    interrupts::check();
    result.unwrap_or_else(|cause| {
        let (code, hint) = match cause {
            TrainError::Cancelled => (CANCELLED, "The previous model, if any, is unchanged."),
            TrainError::TooSmall { .. } => (
                PAST_LIMIT,
                "Raise max_size, or model fewer columns or blocks. A model also takes at most a sixth of code.train_memory.",
            ),
            TrainError::Covering(_) => (PAST_LIMIT, "Raise block_size, lower cover, or merge columns."),
        };
        error::raise(code, cause.to_string(), hint)
    })
}
