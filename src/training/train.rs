//! From a relation to its stored model.

use code_model::{KeyCounts, Options, WarmStart};

use super::agreements::AgreementFinder;
use super::discovery::Discovery;
use super::generations::remove_unused_classes;
use super::key_classes::Classifier;
use super::layout::{Layout, Parts};
use super::progress::{Phase, Progress};
use super::reader::{Portion, SAMPLE_SPREAD, UnknownSize, Wanted};
use super::resources::{Memory, on_threads, or_raise};
use super::source::Source;
use super::target::check_trainable;
use super::{discovery, expressions, layout, reader};
use crate::cache::LoadedModel;
use crate::catalog::{Arguments, Catalog, Definition, Record};
use crate::columns::{Derived, ModelColumn, StoredColumn};
use crate::links::Links;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::{Attno, Oid, memory, security, snapshot, transaction};
use crate::{drift, settings};
use code_model::merging;

/// What to train.
pub struct Request {
    pub arguments: Arguments<Attno>,
    /// `None` keeps those of the present model.
    pub expressions: Option<Vec<Derived>>,
}

/// Who trains.
#[derive(Clone, Copy)]
pub struct Trainer<'a> {
    /// For the background worker, which acts for each table's owner: raises an error if the
    /// training should give way.
    pub courtesy: Option<&'a dyn Fn()>,
}

impl Trainer<'_> {
    pub const USER: Self = Self { courtesy: None };

    /// The role whose rights decide which links are learned.
    pub fn user(self, relation: &Relation) -> Oid {
        if self.courtesy.is_some() {
            relation.owner()
        } else {
            security::current_user()
        }
    }

    /// Like autovacuum, the worker takes one processor.
    pub(super) fn threads(self) -> usize {
        if self.courtesy.is_some() && !settings::has_chosen_threads() {
            1
        } else {
            settings::train_threads()
        }
    }
}

struct Training<'a> {
    relation: &'a Relation,
    arguments: &'a Arguments<Attno>,
    replaced: Option<&'a Record>,
    /// Those that the relation is at either end of.
    links: &'a Links,
    user: Oid,
    threads: usize,
    memory_bytes: usize,
    progress: &'a Progress<'a>,
}

/// Trains and stores a model. `earlier` is continued from if it has the same columns.
pub fn train(
    relation: &Relation,
    request: Request,
    earlier: Option<&LoadedModel>,
    trainer: Trainer,
) {
    check_trainable(relation);
    let granted = Memory::claim();
    let progress = Progress::start(relation.oid(), trainer.courtesy.unwrap_or(&|| {}));
    let (links, replaced) = (
        Links::of(relation.oid()),
        Catalog::installed(Lock::Read).record(relation.oid()),
    );
    let training = Training {
        relation,
        arguments: &request.arguments,
        replaced: replaced.as_ref(),
        links: &links,
        user: trainer.user(relation),
        threads: trainer.threads(),
        memory_bytes: granted.bytes,
        progress: &progress,
    };
    let is_refresh = request.expressions.is_none();
    let (mut record, model) = security::as_owner(relation.owner(), || {
        snapshot::with_fresh(|snapshot| {
            let kept = || {
                replaced.as_ref().map_or_else(Vec::new, |record| {
                    expressions::given_earlier(relation, record)
                })
            };
            let (mut record, model) =
                training.fit(request.expressions.unwrap_or_else(kept), earlier);
            record.definition.snapshot = drift::training_snapshot(snapshot, &record);
            (record, model)
        })
    });
    progress.update(Phase::Storing, 0, 1);
    let definition = &mut record.definition;
    definition.under_row_security = replaced
        .as_ref()
        .is_some_and(|old| old.definition.under_row_security);
    definition.is_automatic = match &replaced {
        Some(old) if is_refresh => old.definition.is_automatic,
        _ => trainer.courtesy.is_some(),
    };
    definition.train_seconds = progress.seconds();
    let catalog = Catalog::installed(Lock::Write);
    if catalog.is_sweep_due() {
        catalog.remove_orphans();
    }
    catalog.store(relation, record, model);
    replaced.inspect(remove_unused_classes);
    memory::release_heap();
}

impl Training<'_> {
    /// The model's columns, and whether a link had to be left out.
    fn lay_out(&self, members: &[Relation], given: Vec<Derived>) -> (Layout, bool) {
        let Self {
            relation,
            arguments,
            ..
        } = *self;
        let chosen = layout::chosen_attributes(relation, arguments);
        let attributes = layout::modelled_attributes(&chosen);
        layout::check_modelled(
            relation,
            arguments,
            &Vec::from_iter(attributes.iter().map(|own| own.attribute.number)),
        );
        // No plan uses a view's model, so it gets only what was asked for.
        let model_bytes = Options {
            max_bytes: arguments.max_bytes,
            memory_bytes: self.memory_bytes,
            ..Options::default()
        }
        .model_bytes();
        let spare = if relation.kind() == Kind::View {
            0
        } else {
            layout::spare_columns(model_bytes)
        };
        let ends = self.links.ends_of(
            relation.oid(),
            self.user,
            arguments.columns.as_deref(),
            self.replaced,
        );
        let classifier = Classifier {
            relation: relation.oid(),
            links: self.links,
            user: self.user,
            memory_bytes: self.memory_bytes,
            read_rows: self.arguments.rows_to_read(),
            progress: self.progress,
        };
        let (classified, has_skipped) = if spare == 0 {
            (Vec::new(), !ends.is_empty())
        } else {
            classifier.classify(ends, spare)
        };
        let spare_columns = spare - classified.len();
        let expressions = expressions::with_those_of_schema(
            relation,
            given,
            if spare == 0 { &[] } else { &chosen },
        );
        let parts = Parts {
            discovery: if spare_columns == 0 {
                Discovery::default()
            } else {
                discovery::discover(relation, members, &chosen, &attributes, &expressions)
            },
            has_partitions: members.len() > 1
                || (relation.kind() == Kind::Partitioned && !members.is_empty()),
            attributes,
            expressions,
            classified,
            spare_columns,
        };
        (Layout::new(parts, arguments), has_skipped)
    }

    fn fit(&self, given: Vec<Derived>, earlier: Option<&LoadedModel>) -> (Record, Vec<u8>) {
        let Self {
            relation,
            progress,
            threads,
            ..
        } = *self;
        let members = reader::members(relation);
        let (mut layout, has_skipped_links) = self.lay_out(&members, given);
        layout.check_not_empty(relation);
        let arguments = self.arguments.rename(|number| layout.position_of(number));
        let options = self.options(&arguments, &layout);
        let width = layout.columns.len() - layout.side_columns;
        or_raise(on_threads(threads, progress, |signals| {
            options.check_design(width, signals)
        }));

        let agreements = AgreementFinder {
            relation: relation.oid(),
            columns: &layout.columns,
            replaced: self.replaced,
            user: self.user,
            memory_bytes: self.memory_bytes,
            read_rows: self.arguments.rows_to_read(),
            progress,
        }
        .find();

        let unknown_size = if arguments.read_rows.is_some() {
            UnknownSize::Count
        } else {
            UnknownSize::ReadAll
        };
        let wanted = Wanted {
            rows: self.arguments.rows_to_read(),
            spread: SAMPLE_SPREAD,
            seed: 0,
            unknown_size,
        };
        let classes = std::mem::take(&mut layout.classes);
        let source = Source::new(
            relation,
            Portion::all_of(members.iter().map(Relation::oid)),
            &layout.columns,
            &[],
            classes,
            wanted,
            progress,
        );
        let table = source.encode(&options);
        let mut stored: Vec<_> = layout.columns.iter().map(ModelColumn::to_stored).collect();
        let has_same_columns = |earlier: &&LoadedModel| {
            earlier
                .columns
                .iter()
                .take(width)
                .map(ModelColumn::to_stored)
                .eq(stored[..width].iter().cloned())
        };
        let warm = earlier
            .filter(has_same_columns)
            .and_then(|earlier| WarmStart::new(earlier.model(), &table, &source));
        source
            .given_up()
            .into_iter()
            .for_each(|column| stored[column] = StoredColumn::Unused);
        let (baselines, key_counts) = (source.baselines(), source.key_counts());
        drop(source);

        progress.update(Phase::Fitting, 0, 1);
        let model = or_raise(on_threads(threads, progress, |signals| {
            let mut model = code_model::train(table, &options, warm.as_ref(), signals)?;
            model.set_key_counts(key_counts);
            Ok(model.to_bytes())
        }));
        let record = Record {
            relation: relation.oid(),
            columns: stored,
            agreements,
            members: members.iter().map(Relation::oid).collect(),
            trained_at: transaction::now(),
            definition: Definition {
                arguments,
                view_fingerprint: drift::view_fingerprint(relation),
                baselines,
                has_skipped_links,
                ..Definition::default()
            },
        };
        (record, model)
    }

    /// Every block holds the partition column, so that it can answer for each member.
    fn options(&self, arguments: &Arguments<usize>, layout: &Layout) -> Options {
        let partition = layout.columns.iter().position(ModelColumn::is_partition);
        let held: usize = layout
            .classes
            .iter()
            .map(|classes| classes.counter.size_bytes())
            .sum();
        let max_bytes = match self.relation.kind() {
            Kind::Stored | Kind::Partitioned => merging::bytes_for_training(arguments.max_bytes),
            _ => arguments.max_bytes,
        };
        Options {
            max_bytes: max_bytes - layout.classes.len() * KeyCounts::BYTES,
            memory_bytes: self.memory_bytes - held,
            block_size: arguments.block_size,
            cover: arguments.cover,
            merged: arguments.merged.clone(),
            pinned: arguments.pinned.iter().copied().chain(partition).collect(),
            blocks: arguments.blocks.clone(),
            rank: arguments.rank,
            bins: arguments.bins,
            method: arguments.method,
            sample_rows: arguments.sample_rows,
            side_columns: layout.side_columns,
            key_classes: layout
                .classes
                .iter()
                .map(|classes| classes.column)
                .collect(),
        }
    }
}
