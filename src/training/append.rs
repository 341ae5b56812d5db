//! Adds a segment to a model: of its tables' new rows, and of partitions that are new or have changed.

use code_model::merging::{self, Limits, Placement, Present};
use code_model::{KeyCounts, Options};

use super::key_classes;
use super::progress::{Phase, Progress};
use super::reader::{self, MAX_MEMBERS, Portion, SAMPLE_SPREAD, Selection, UnknownSize, Wanted};
use super::resources::{Memory, on_threads, or_raise};
use super::source::Source;
use super::target::check_trainable;
use super::train::Trainer;
use crate::cache::LoadedModel;
use crate::catalog::{Appended, Baseline, Catalog, Extent, Note, Notes, Reading, Record, Remark};
use crate::drift::{self, Growth, Holders, MAX_PAGE_RANGES};
use crate::pg::range_set::RangeSet;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::{Oid, memory, security, snapshot, transaction};
use crate::settings;

/// The least that a segment may use for each column. A dictionary of key classes must fit.
const LEAST_BYTES_PER_COLUMN: usize = 12 << 10;
/// A user's append reads a partition again once this share of it has changed.
const NOTABLE_CHANGE: f64 = 0.01;
/// A model is trained anew once this share of its rows is gone or has changed.
const MOST_OUTDATED: f64 = 0.5;

/// Only a new training will do, for this reason.
pub struct NeedsTraining(pub &'static str);

/// Why the model cannot be appended to, whatever has become of its rows.
pub fn obstacle(relation: &Relation, loaded: &LoadedModel) -> Option<&'static str> {
    if Notes::open(Lock::Read).is_none() {
        Some("The extension is not updated yet")
    } else if relation.kind() != Kind::Partitioned && !relation.is_heap() {
        Some("Only an ordinary table shows which of its rows are new")
    } else if loaded.has_lost_column() {
        Some("A column was dropped or changed after training")
    } else {
        None
    }
}

/// What the new segment reads of one table.
struct Addition {
    table: Relation,
    member: usize,
    /// `None` for all its rows.
    pages: Option<RangeSet>,
    rows: f64,
}

struct Append<'a> {
    relation: &'a Relation,
    loaded: &'a LoadedModel,
    trainer: Trainer<'a>,
    /// As it will be stored.
    record: Record,
    /// For each of the record's segments, its position among the loaded ones.
    kept: Vec<usize>,
    /// In the order of their members.
    additions: Vec<Addition>,
}

/// There must be no [`obstacle`]. It stores nothing unless it succeeds.
pub fn append(
    relation: &Relation,
    loaded: &LoadedModel,
    trainer: Trainer,
) -> Result<(), NeedsTraining> {
    check_trainable(relation);
    let progress = Progress::start(relation.oid(), trainer.courtesy.unwrap_or(&|| {}));
    let mut append = Append {
        relation,
        loaded,
        trainer,
        record: loaded.record.clone(),
        kept: Vec::new(),
        additions: Vec::new(),
    };
    let segment = security::as_owner(relation.owner(), || {
        snapshot::with_fresh(|snapshot| {
            append.find_additions()?;
            append.drop_unused_segments();
            if append.additions.is_empty() {
                return Ok(None);
            }
            let placement = append.place()?;
            append.take_over_rows_from(placement.position)?;
            append.fit(snapshot, &placement, &progress).map(Some)
        })
    })?;
    if segment.is_some() || append.record.members != loaded.record.members {
        progress.update(Phase::Storing, 0, 1);
        append.store(segment, progress.seconds());
        memory::release_heap();
    }
    Ok(())
}

impl Append<'_> {
    fn find_additions(&mut self) -> Result<(), NeedsTraining> {
        let (loaded, mut outdated) = (self.loaded, 0.0);
        let least_change = match self.trainer.courtesy {
            // The worker came for twice this. With no margin, a second sample of the pages could fall
            // just short, and it would come again and again.
            Some(_) => settings::REFRESH_SCALE_FACTOR.get() / 2.0,
            None => NOTABLE_CHANGE,
        };
        let mut unmatched = loaded.record.members_by_oid();
        for table in reader::members(self.relation) {
            let Some(member) = unmatched.remove(&table.oid()) else {
                self.add_whole(table)?;
                continue;
            };
            let judgement = drift::for_append(loaded, member, &table);
            if drift::is_worth_relearning(loaded, &table, judgement.remaining(), least_change) {
                self.give_up(member);
                self.add_whole(table)?;
                continue;
            }
            // That share is of the old rows and the new ones together.
            let old_rows = loaded.record.definition.baselines[member].rows;
            let new_rows = (judgement.growth.as_ref()).map_or(0.0, |growth| growth.new_rows.count);
            outdated += (judgement.remaining().unlearned * (old_rows + new_rows)).min(old_rows);
            if let Some(growth) = judgement.growth {
                self.add_new_rows(table, member, growth);
            }
        }
        for (member, oid) in loaded.record.members.iter().enumerate() {
            if *oid == Oid::INVALID || unmatched.contains_key(oid) {
                self.give_up(member);
            }
        }
        let baselines = self.record.definition.baselines.iter();
        let current = baselines.map(|baseline| baseline.rows).sum::<f64>() - outdated;
        if current < (1.0 - MOST_OUTDATED) * loaded.model().table_rows() as f64 {
            return Err(NeedsTraining("most of its rows are gone or have changed"));
        }
        Ok(())
    }

    fn add_new_rows(&mut self, table: Relation, member: usize, growth: Growth) {
        let (baseline, size) = (&mut self.record.definition.baselines[member], table.size());
        let Growth {
            new_rows,
            has_lost_rows,
            ..
        } = growth;
        *baseline = Baseline {
            pages: new_rows.settled_pages,
            counted_rows: size.counted_rows,
            counted_pages: Some(size.counted_pages),
            has_lost_rows,
            absorbed: baseline.absorbed * baseline.rows / (baseline.rows + new_rows.count),
            file: Some(size.file),
            // They are added once they are read.
            rows: baseline.rows,
        };
        self.additions.push(Addition {
            table,
            member,
            rows: new_rows.count,
            pages: Some(new_rows.pages),
        });
    }

    /// It becomes a new member, so that no earlier segment answers for it.
    fn add_whole(&mut self, table: Relation) -> Result<(), NeedsTraining> {
        if self.loaded.partition_column().is_none() {
            return Err(NeedsTraining("it was trained on one table"));
        }
        if self.record.members.len() >= 2 * MAX_MEMBERS {
            return Err(NeedsTraining("it has seen too many partitions"));
        }
        self.record.members.push(table.oid());
        let (definition, size) = (&mut self.record.definition, table.size());
        definition.baselines.push(Baseline {
            counted_rows: size.counted_rows,
            file: Some(size.file),
            ..Baseline::default()
        });
        // The training's snapshot then tells that all its rows are new, so it needs no segment.
        if table.is_heap() && size.pages == 0 && !definition.is_restored() {
            return Ok(());
        }
        self.additions.push(Addition {
            member: self.record.members.len() - 1,
            pages: None,
            rows: size.rows,
            table,
        });
        Ok(())
    }

    fn give_up(&mut self, member: usize) {
        self.record.members[member] = Oid::INVALID;
        self.record.definition.baselines[member] = Baseline::default();
    }

    /// Of one of the loaded segments.
    fn rows_in_use(&self, position: usize) -> f64 {
        let segment = &self.loaded.segments[position];
        let share = segment.share_of(
            self.loaded.partition_column(),
            &self.record.members_in_use(),
        );
        share * segment.model().table_rows() as f64
    }

    fn drop_unused_segments(&mut self) {
        let all = std::mem::take(&mut self.record.definition.segments);
        for (position, segment) in (1..).zip(all) {
            // One with no rows may still say that a partition was empty.
            let mut extents = segment.reading.iter().flat_map(|reading| &reading.extents);
            if extents.any(|extent| self.record.members[extent.member] != Oid::INVALID)
                || self.rows_in_use(position) > 0.0
            {
                self.kept.push(position);
                self.record.definition.segments.push(segment);
            }
        }
    }

    fn place(&self) -> Result<Placement, NeedsTraining> {
        let definition = &self.record.definition;
        let present = |position: usize, stored: Option<&Appended>| Present {
            rows: self.rows_in_use(position),
            bytes: self.loaded.segments[position].size_bytes,
            effort: stored.map_or(0.0, |stored| stored.effort),
            can_be_read_again: stored.is_some_and(|stored| stored.reading.is_some()),
        };
        let mut segments = vec![present(0, None)];
        for (&position, stored) in self.kept.iter().zip(&definition.segments) {
            segments.push(present(position, Some(stored)));
        }
        let columns = self.loaded.columns.len() + self.loaded.model().tallies();
        let limits = Limits {
            max_bytes: definition.arguments.max_bytes,
            least_bytes: LEAST_BYTES_PER_COLUMN * columns,
        };
        let new_rows = self.additions.iter().map(|addition| addition.rows).sum();
        merging::place(&segments, new_rows, &limits)
            .ok_or(NeedsTraining("its segments are due to be merged"))
    }

    /// Removes the segments from `position` on, and reads their rows with the new ones.
    fn take_over_rows_from(&mut self, position: usize) -> Result<(), NeedsTraining> {
        let replaced = self.record.definition.segments.split_off(position - 1);
        let readings = replaced.into_iter().filter_map(|segment| segment.reading);
        for extent in readings.flat_map(|reading| reading.extents) {
            let Some(table) = Relation::open(self.record.members[extent.member], Lock::Read) else {
                continue;
            };
            if extent.pages.is_some() && extent.file != table.size().file {
                return Err(NeedsTraining(
                    "a table was rewritten since an earlier append",
                ));
            }
            self.record.definition.baselines[extent.member].rows -= extent.rows;
            match self
                .additions
                .iter_mut()
                .find(|addition| addition.member == extent.member)
            {
                Some(addition) => {
                    let both = addition.pages.take().zip(extent.pages);
                    addition.pages = both.map(|(new, old)| new.union(&old, MAX_PAGE_RANGES));
                    addition.rows += extent.rows;
                }
                None => self.additions.push(Addition {
                    table,
                    member: extent.member,
                    pages: extent.pages,
                    rows: extent.rows,
                }),
            }
        }
        Ok(())
    }

    fn portion(&self, addition: &Addition) -> Portion {
        let only = addition.pages.clone().map(|pages| {
            let holders = Holders::new(&self.record, addition.member, &addition.table);
            Selection {
                pages,
                rows: addition.rows,
                is_wanted: Box::new(move |place| holders.is_new(place.page, place.insertion)),
            }
        });
        Portion {
            table: addition.table.oid(),
            member: addition.member,
            only,
        }
    }

    fn fit(
        &mut self,
        snapshot: Snapshot,
        placement: &Placement,
        progress: &Progress,
    ) -> Result<Fitted, NeedsTraining> {
        let (loaded, granted) = (self.loaded, Memory::claim());
        let (classes, are_all) = key_classes::of_model(loaded, &Notes::installed());
        if !are_all {
            return Err(NeedsTraining("the classes of a key are gone"));
        }
        let held: usize = classes.iter().map(|own| own.counter.size_bytes()).sum();
        let options = Options {
            max_bytes: placement.max_bytes - classes.len() * KeyCounts::BYTES,
            memory_bytes: granted.bytes.saturating_sub(held).max(granted.bytes / 2),
            pinned: Vec::from_iter(loaded.partition_column()),
            side_columns: loaded.model().side_columns(),
            key_classes: classes.iter().map(|own| own.column).collect(),
            ..Options::default()
        };
        let wanted = Wanted {
            rows: self.record.definition.arguments.rows_to_read(),
            spread: SAMPLE_SPREAD,
            seed: 0,
            unknown_size: UnknownSize::ReadAll,
        };
        self.additions.sort_by_key(|addition| addition.member);
        let portions = self
            .additions
            .iter()
            .map(|addition| self.portion(addition))
            .collect();
        let source = Source::new(
            self.relation,
            portions,
            &loaded.columns,
            &[],
            classes,
            wanted,
            progress,
        );
        let table = source.encode(&options);
        if !source.given_up().is_empty() {
            return Err(NeedsTraining("an expression fails on its new rows"));
        }
        let (found, key_counts) = (source.baselines(), source.key_counts());
        drop(source);
        progress.update(Phase::Fitting, 0, 1);
        let bytes = or_raise(on_threads(self.trainer.threads(), progress, |signals| {
            let mut model = code_model::train(table, &options, None, signals)?;
            model.set_key_counts(key_counts);
            Ok(model.to_bytes())
        }));
        let additions = std::mem::take(&mut self.additions).into_iter();
        let extents = additions
            .zip(found)
            .map(|(addition, found)| self.note_read(addition, found));
        Ok(Fitted {
            reading: Reading {
                extents: extents.collect(),
                snapshot,
            },
            effort: placement.effort,
            bytes,
        })
    }

    /// Brings a member's baseline up to date. `found` describes what was read of it.
    fn note_read(&mut self, addition: Addition, found: Baseline) -> Extent {
        let baseline = &mut self.record.definition.baselines[addition.member];
        if addition.pages.is_none() {
            *baseline = found;
        } else {
            baseline.rows += found.rows;
        }
        Extent {
            member: addition.member,
            rows: found.rows,
            pages: addition.pages,
            file: addition.table.size().file,
        }
    }

    fn store(mut self, fitted: Option<Fitted>, seconds: f64) {
        let (notes, relation) = (Notes::installed(), self.relation.oid());
        let definition = &mut self.record.definition;
        notes.remove(relation, |note| {
            note.remark == Remark::Segment
                && !definition
                    .segments
                    .iter()
                    .any(|kept| kept.id == note.made_at)
        });
        if let Some(Fitted {
            reading,
            effort,
            bytes,
        }) = fitted
        {
            let note = Note::new(relation, Remark::Segment);
            notes.add(&note, bytes);
            definition.segments.push(Appended {
                id: note.made_at,
                effort,
                reading: Some(reading),
            });
        }
        definition.appended_at = Some(transaction::now());
        definition.train_seconds = seconds;
        definition.failures = 0;
        definition.failed_at = 0;
        Catalog::installed(Lock::Write).redefine(self.record);
    }
}

struct Fitted {
    reading: Reading,
    effort: f64,
    bytes: Vec<u8>,
}
