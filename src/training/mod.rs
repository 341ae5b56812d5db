//! Training: scan, encode, cover, fit, store.

pub mod arguments;
mod progress;
pub mod refresh;
mod source;

use code_model::{Options, TrainError, WarmStart};

use crate::cache::{Column, Stored};
use crate::catalog::{Arguments, Catalog, Definition, Horizon, Record};
use crate::column::ColumnType;
use crate::error::{
    self, CANCELLED, DENIED, INVALID_ARGUMENT, NO_MEMORY, NO_RESOURCES, PAST_LIMIT, WRONG_KIND,
    WRONG_STATE,
};
use crate::pg::relation::{self, Kind, Lock, Relation};
use crate::pg::{Attno, Oid, interrupts, memory, security, transaction, types};
use crate::{freshness, settings};
use progress::{PendingInterrupts, Phase, Progress, Signals};
use source::Source;

const THREAD_RESERVE: usize = 72 << 20;

/// Opens a relation for a change to its model, with the lock and the rights that ANALYZE takes.
pub fn open(oid: Oid, command: &std::ffi::CStr) -> Relation {
    transaction::require_writable(command);
    // Checked before locking as well, so that strangers cannot queue for the lock.
    let check_rights = || {
        let name = relation::name(oid).unwrap_or_else(|| error::relation_is_gone(oid));
        if !security::may_maintain(oid) {
            let message = format!("permission denied to change the model of \"{name}\"");
            error::raise(
                DENIED,
                message,
                "This takes what ANALYZE takes, such as owning the relation.",
            );
        }
    };
    check_rights();
    let relation =
        Relation::open(oid, Lock::Maintain).unwrap_or_else(|| error::relation_is_gone(oid));
    check_rights();
    relation
}

/// Raises an error unless the current user may have the relation's rows read for a model.
pub fn check_trainable(relation: &Relation) {
    let name = relation.name();
    let refuse = |code, hint: &str| error::raise(code, format!("cannot train \"{name}\""), hint);
    if relation.kind() == Kind::Other {
        refuse(
            WRONG_KIND,
            "Only tables, foreign tables, views and materialized views have models.",
        );
    }
    if types::is_built_in(relation.oid()) || relation.oid() == Catalog::installed(Lock::Read).oid()
    {
        refuse(WRONG_KIND, "Catalogs cannot have models.");
    }
    if !relation.is_readable() {
        refuse(
            WRONG_STATE,
            "It is another session's temporary table, or a materialized view that is not populated.",
        );
    }
    // Its functions run as its owner, and must gain no rights that the caller lacks.
    if relation.kind() == Kind::View && !security::has_rights_of(relation.owner()) {
        refuse(DENIED, "Only a view's owner can train it.");
    }
}

/// Trains and stores a model. `earlier` is continued from if it has the same columns.
pub fn train(
    relation: &Relation,
    arguments: &Arguments<Attno>,
    earlier: Option<&Stored>,
    courtesy: &dyn Fn(),
) {
    check_trainable(relation);
    let progress = Progress::start(relation.oid(), courtesy);
    let (mut record, model) = security::as_owner(relation.owner(), || {
        transaction::with_snapshot(|snapshot| {
            let columns = modelled_columns(relation, arguments);
            let (mut record, model) = fit(relation, arguments, &columns, earlier, &progress);
            record.definition.horizon = Horizon::Snapshot(snapshot);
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

fn modelled_columns(relation: &Relation, arguments: &Arguments<Attno>) -> Vec<Column> {
    let mut attributes = relation.attributes();
    attributes.retain(|a| {
        arguments
            .columns
            .as_ref()
            .is_none_or(|wanted| wanted.contains(&a.number))
    });
    let column = |attribute: relation::Attribute| match ColumnType::of(&attribute) {
        Ok(column_type) => Some(Column {
            attribute,
            column_type,
        }),
        Err(reason) => {
            let message = format!("column \"{}\" is left out: {reason}", attribute.name());
            error::notice(message, "PostgreSQL estimates its clauses as before.");
            None
        }
    };
    let columns: Vec<Column> = attributes.into_iter().filter_map(column).collect();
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
    columns: &[Column],
    earlier: Option<&Stored>,
    progress: &Progress,
) -> (Record, Vec<u8>) {
    let numbers: Vec<Attno> = columns
        .iter()
        .map(|column| column.attribute.number)
        .collect();
    arguments::check_modelled(relation, arguments, &numbers);
    let arguments = arguments.rename(|number| numbers.iter().position(|&n| n == number));
    let source = Source::new(relation, columns, progress);
    let options = options(&arguments, source.member_column());
    let width = code_model::Source::kinds(&source).len();
    or_raise(on_threads(progress, |signals| {
        options.check_design(width, signals)
    }));

    let table = or_raise(code_model::encode(&source, &options, &PendingInterrupts));
    let has_same_columns = |earlier: &&Stored| {
        let numbers = numbers.iter().map(|&number| Some(number));
        (earlier
            .columns
            .iter()
            .map(|column| Some(column.as_ref()?.attribute.number)))
        .eq(numbers)
            && earlier
                .columns
                .iter()
                .flatten()
                .all(|column| column.column_type.is_current())
    };
    let warm = (earlier.filter(has_same_columns))
        .and_then(|earlier| WarmStart::new(earlier.model(), &table, &source));
    progress.update(Phase::Fitting, 0, 1);
    let model = or_raise(on_threads(progress, |signals| {
        code_model::train(table, &options, warm.as_ref(), signals).map(code_model::Model::to_bytes)
    }));

    let record = Record {
        relation: relation.oid(),
        columns: numbers.into_iter().map(Some).collect(),
        members: source.members(),
        trained_at: transaction::now(),
        definition: Definition {
            arguments,
            fingerprints: columns.iter().map(|c| c.column_type.fingerprint).collect(),
            view_fingerprint: freshness::view_fingerprint(relation),
            baselines: source.baselines(),
            ..Definition::default()
        },
    };
    (record, model)
}

/// Every block holds the member column, so that it can answer for each member.
fn options(arguments: &Arguments<usize>, member_column: Option<usize>) -> Options {
    Options {
        max_bytes: arguments.max_bytes,
        memory_bytes: granted_memory(),
        block_size: arguments.block_size,
        cover: arguments.cover,
        merged: arguments.merged.clone(),
        pinned: arguments
            .pinned
            .iter()
            .copied()
            .chain(member_column)
            .collect(),
        blocks: arguments.blocks.clone(),
        rank: arguments.rank,
        bins: arguments.bins,
        method: arguments.method,
        sample_rows: arguments.sample_rows,
    }
}

/// `code.train_memory`, or less if the system would refuse that much. A failed allocation in Rust
/// ends the process, and with it the server's other connections.
fn granted_memory() -> usize {
    // Growing a vector, and each thread's arena, reserve more than they use.
    let reserve = settings::train_threads() * THREAD_RESERVE;
    let is_granted = |bytes: usize| {
        let mut probe = Vec::<u8>::new();
        std::hint::black_box(&mut probe)
            .try_reserve_exact(2 * bytes + reserve)
            .is_ok()
    };
    let halves = std::iter::successors(Some(settings::train_memory_bytes()), |bytes| {
        Some(bytes / 2)
    });
    let mut candidates = halves.take_while(|&bytes| bytes >= settings::MIN_TRAIN_MEMORY);
    candidates
        .find(|&bytes| is_granted(bytes))
        .unwrap_or_else(|| {
            error::raise(
                NO_MEMORY,
                "out of memory for training",
                "Lower code.train_threads, or free some memory.",
            )
        })
}

fn on_threads<R: Send>(progress: &Progress, job: impl FnOnce(&Signals) -> R + Send) -> R {
    let signals = Signals::default();
    let report = || match signals.blocks() {
        (_, 0) => progress.give_way(),
        (done, total) => progress.update(Phase::Fitting, done, total),
    };
    let threads = settings::train_threads();
    interrupts::on_threads(threads, &signals.stop, || job(&signals), report).unwrap_or_else(
        |cause| {
            let message = format!("could not start {threads} training threads: {cause}");
            error::raise(NO_RESOURCES, message, "Lower code.train_threads.")
        },
    )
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
